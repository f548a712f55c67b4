// A zone's own page. Users' text only ever becomes a text node.
"use strict";
const figures = JSON.parse(document.getElementById("figures").textContent);
const { years, codes, names } = figures;
const pyramids = atob(figures.pyramid);
const [BLUE, GREEN, INK, GRID] = ["#0072b2", "#009e73", "#22272e", "#e3e6ea"];
const VARIANTS = ["#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"];
const byId = (id) => document.getElementById(id);
const labelOf = (zone) => (names[zone] === codes[zone] ? codes[zone] : `${names[zone]} (${codes[zone]})`);

function number(value, places = 0) {
  if (value === null || !Number.isFinite(value)) return "";
  return value.toLocaleString("en-GB", { minimumFractionDigits: places, maximumFractionDigits: places });
}

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}
const html = (name, attributes, ...children) => filled(document.createElement(name), attributes, children);
const svg = (name, attributes, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", name), attributes, children);
const text = (x, y, anchor, words, fill = INK) => svg("text", { x, y, "text-anchor": anchor, fill }, String(words));
const figure = (title, ...children) => html("figure", {}, html("h3", {}, title), ...children);

function table(headings, rows) {
  const row = (name, cells) => html("tr", {}, ...cells.map((cell) => html(name, {}, cell)));
  const body = html("tbody", {}, ...rows.map((cells) => row("td", cells)));
  return html("div", { class: "scroll" }, html("table", {}, html("thead", {}, row("th", headings)), body));
}

function totalsChart(zone) {
  const fan = figures.fan ? figures.fan[zone] : [];
  const variants = Object.values(figures.variants).map((totals) => totals[zone]);
  const all = [figures.totals[zone], ...fan, ...variants].flat();
  const [low, high] = [Math.min(...all), Math.max(...all) + 1];
  const x = (k) => 80 + (400 * k) / (years.length - 1);
  const y = (value) => 250 - (235 * (value - low)) / (high - low);
  const points = (values) => values.map((value, k) => `${x(k)},${y(value)}`);
  const chart = svg("svg", { viewBox: "0 0 500 280", role: "img", "aria-label": "People in each year" });
  const rough = (high - low) / 5;
  const power = 10 ** Math.floor(Math.log10(rough));
  const gap = Math.max(power * [1, 2, 5, 10].find((each) => each * power >= rough), 1);
  for (let value = Math.ceil(low / gap) * gap; value <= high; value += gap) {
    chart.append(svg("line", { x1: 80, x2: 480, y1: y(value), y2: y(value), stroke: GRID }));
    chart.append(text(74, y(value) + 4, "end", number(value)));
  }
  for (const k of new Set([0, Math.floor((years.length - 1) / 2), years.length - 1])) {
    chart.append(text(x(k), 272, "middle", years[k]));
  }
  for (const [lower, upper] of fan.length ? [[0, 3], [1, 2]] : []) {
    const outline = [...points(fan[lower]), ...points(fan[upper]).reverse()];
    chart.append(svg("polygon", { points: outline.join(" "), fill: BLUE, opacity: 0.2 }));
  }
  const line = (values, stroke) => svg("polyline", { points: points(values).join(" "), fill: "none", stroke, "stroke-width": 2 });
  variants.forEach((values, k) => chart.append(line(values, VARIANTS[k % VARIANTS.length])));
  chart.append(line(figures.totals[zone], BLUE));
  const caption = `The scale does not start at 0.${fan.length ? " The bands are the 80% and 95% intervals." : ""}`;
  return figure("People", chart, html("figcaption", {}, caption));
}

function pyramid(zone) {
  const { sexes, bands, pyramidYears } = figures;
  const chart = svg("svg", { viewBox: "0 0 500 280", role: "img", "aria-label": "People by age and sex" });
  const last = pyramidYears.length - 1;
  const slider = html("input", { type: "range", id: "year", min: 0, max: last, value: last });
  const label = html("label", { for: "year" });
  const height = 255 / bands.length;

  function part(year, sex, band) {
    const place = 2 * (((zone * pyramidYears.length + year) * sexes.length + sex) * bands.length + band);
    return (pyramids.charCodeAt(place) + 256 * pyramids.charCodeAt(place + 1)) / 65535;
  }
  function bar(year, sex, band, style) {
    const width = 210 * part(year, sex, band);
    const box = { x: sex ? 280 - width : 280, y: 255 - (band + 1) * height, width, height: Math.max(height - 1, 1) };
    const people = number(part(year, sex, band) * figures.largest[zone]);
    return svg("rect", { ...box, ...style }, svg("title", {}, `${sexes[sex]}, ${bands[band]}: about ${people}`));
  }
  function draw() {
    const year = Number(slider.value);
    label.textContent = pyramidYears[year];
    slider.setAttribute("aria-valuetext", pyramidYears[year]);
    chart.replaceChildren();
    bands.forEach((name, band) => {
      if (band % Math.ceil(bands.length / 10) === 0) chart.append(text(62, 259 - (band + 0.5) * height, "end", name));
      sexes.forEach((_, sex) => {
        chart.append(bar(year, sex, band, { fill: sex ? GREEN : BLUE, opacity: 0.6 }));
        chart.append(bar(0, sex, band, { fill: "none", stroke: INK, "stroke-width": 0.6 }));
      });
    });
    sexes.forEach((name, sex) => chart.append(text(sex ? 175 : 385, 274, "middle", name)));
  }
  slider.addEventListener("input", draw);
  draw();
  const caption = `The outline is ${years[0]}. The longest bar of any year is ${number(figures.largest[zone])} people.`;
  return figure("Ages", chart, html("p", { class: "slider" }, label, slider), html("figcaption", {}, caption));
}

function tables(zone) {
  const [first, last] = [String(years[1]), String(years.at(-1))];
  const components = Object.entries(figures.components).map(([name, values]) => [
    name, ...values[zone].map((value) => number(value)), number(figures.componentTotals[name][zone]),
  ]);
  const found = [figure("Components of change", table(["", `A year, to ${first}`, `A year, to ${last}`, "In all"], components))];
  const indicators = Object.entries(figures.indicators).map(([name, { places, values }]) => [
    name, ...values[zone].map((value) => number(value, places)),
  ]);
  if (indicators.length) found.push(figure("Indicators", table(["", first, last], indicators)));
  const subgroups = Object.entries(figures.subgroups ?? {}).map(([name, people]) => [name, ...people[zone].map((value) => number(value))]);
  if (subgroups.length) found.push(figure("Subgroups", table(["", String(years[0]), last], subgroups)));
  for (const side of figures.origins ? ["origins", "destinations"] : []) {
    const rows = figures[side][zone].filter(([, flow]) => flow > 0).map(([other, flow]) => {
      const button = html("button", { type: "button" }, names[other]);
      button.addEventListener("click", () => choose(other, true));
      return [button, number(flow)];
    });
    found.push(figure(`Main ${side}`, table(["", `Migrants, ${figures.flowsTitle}`], rows)));
  }
  const variants = Object.entries(figures.variants).map(([name, totals], k) => [
    html("span", { style: `border-left: 4px solid ${VARIANTS[k % VARIANTS.length]}; padding-left: .4rem` }, name),
    number(totals[zone].at(-1)),
  ]);
  if (variants.length) found.push(figure("Variants", table(["", `People in ${last}`], variants)));
  return found;
}

function show(zone) {
  const totals = figures.totals[zone];
  const change = 100 * (totals.at(-1) / totals[0] - 1);
  const headlines = [
    [`People in ${years[0]}`, number(totals[0])],
    [`People in ${years.at(-1)}`, number(totals.at(-1))],
    ["Change", Number.isFinite(change) ? `${change > 0 ? "+" : ""}${number(change, 1)}%` : ""],
  ];
  if (figures.households) headlines.push([`Households in ${years.at(-1)}`, number(figures.households[zone][1])]);
  const tiles = headlines.map(([name, value]) => html("div", {}, html("span", { class: "quiet" }, name), html("b", {}, value)));
  byId("zone").replaceChildren(
    html("h2", {}, labelOf(zone)),
    html("div", { class: "headlines" }, ...tiles),
    html("div", { class: "pair" }, totalsChart(zone), pyramid(zone), ...tables(zone)),
  );
  document.querySelector("#map .chosen")?.classList.remove("chosen");
  const outline = document.querySelector(`#map [data-zone="${zone}"]`);
  outline?.classList.add("chosen");
  outline?.parentNode.append(outline);
  byId("found").textContent = "";
}

function choose(zone, moveFocus) {
  show(zone);
  history.replaceState(null, "", `#zone=${encodeURIComponent(codes[zone])}`);
  if (moveFocus) byId("zone").focus();
}

function search(allowPart) {
  const wanted = byId("search").value.trim().toLowerCase();
  const texts = (zone) => [labelOf(zone), codes[zone], names[zone]].map((each) => each.toLowerCase());
  let zone = codes.findIndex((_, k) => texts(k).includes(wanted));
  if (zone < 0 && allowPart && wanted) zone = codes.findIndex((_, k) => texts(k)[0].includes(wanted));
  if (zone >= 0) choose(zone, allowPart);
  else if (allowPart) byId("found").textContent = "No zone has that name or code.";
}

function colourMap() {
  const { values, signed } = figures.maps[byId("measure").value];
  const known = values.filter((value) => value !== null).sort((a, b) => a - b);
  const at = (part) => known[Math.floor(part * (known.length - 1))] ?? 0;
  const reach = Math.max(Math.abs(at(0.05)), Math.abs(at(0.95)), 0.1);
  const edges = signed ? [-0.6, -0.2, 0, 0.2, 0.6].map((part) => part * reach) : [1, 2, 3, 4, 5].map((k) => at(k / 6));
  const colours = signed
    ? ["#b35806", "#f1a340", "#fee0b6", "#d1e5f0", "#67a9cf", "#2166ac"]
    : ["#eff3ff", "#c6dbef", "#9ecae1", "#6baed6", "#3182bd", "#08519c"];
  for (const outline of byId("map").children) {
    const value = values[outline.dataset.zone];
    outline.setAttribute("fill", value === null ? "#ccc" : colours[edges.filter((edge) => value >= edge).length]);
    outline.firstChild.textContent = `${names[outline.dataset.zone]}: ${number(value, 1)}%`;
  }
  const key = (colour, k) => {
    const words = k ? `From ${number(edges[k - 1], 1)}%` : `Under ${number(edges[0], 1)}%`;
    return html("span", {}, html("i", { style: `background: ${colour}` }), words);
  };
  byId("legend").replaceChildren(...colours.map(key));
}

function followAddress() {
  const zone = codes.findIndex((code) => location.hash === `#zone=${encodeURIComponent(code)}`);
  if (zone >= 0) show(zone);
}

byId("zones").append(...codes.map((_, zone) => html("option", { value: labelOf(zone) })));
byId("search").addEventListener("input", () => search(false));
byId("search").addEventListener("keydown", (event) => event.key === "Enter" && search(true));
if (figures.maps) {
  byId("measure").append(...Object.keys(figures.maps).map((name) => html("option", {}, name)));
  byId("measure").addEventListener("change", colourMap);
  byId("map").addEventListener("click", ({ target }) => target.dataset.zone && choose(Number(target.dataset.zone), true));
  colourMap();
}
addEventListener("hashchange", followAddress);
followAddress();
