// The charts on a zone's page.

function roundGap(rough) {
  const power = 10 ** Math.floor(Math.log10(Math.max(rough, 1)));
  return power * [1, 2, 5, 10].find((each) => each * power >= rough);
}

function totalsChart(zone) {
  const fan = figures.fan ? figures.fan[zone] : [];
  const variants = Object.values(figures.variants).map(({ totals }) => totals[zone]);
  const all = [figures.totals[zone], ...fan, ...variants].flat();
  const [low, high] = [Math.min(...all), Math.max(...all) + 1];
  const x = (k) => 80 + (400 * k) / (years.length - 1);
  const y = (value) => 250 - (235 * (value - low)) / (high - low);
  const points = (values) => values.map((value, k) => `${x(k)},${y(value)}`);
  const chart = svg("svg", { viewBox: "0 0 500 280", role: "img", "aria-label": "People in each year" });
  const gap = roundGap((high - low) / 5);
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
  variants.forEach((values, k) => chart.append(line(values, colourOfVariant(k))));
  chart.append(line(figures.totals[zone], BLUE));
  const caption = `The scale does not start at 0.${fan.length ? " The bands are the 80% and 95% ranges." : ""}`;
  const labels = Object.keys(figures.variants);
  const key = labels.length ? [keyed(BLUE, "Principal"), ...labels.map((name, k) => keyed(colourOfVariant(k), name))] : [];
  return figure("People", chart, html("div", { class: "key" }, ...key), html("figcaption", {}, caption));
}

// `people` are by year, band and sex.
function pyramid(people) {
  const { sexes, bands, ageYears } = figures;
  const chart = svg("svg", { viewBox: "0 0 500 300", role: "img", "aria-label": "People by age and sex" });
  const last = ageYears.length - 1;
  const slider = html("input", { type: "range", id: "year", min: 0, max: last, value: last });
  const label = html("label", { for: "year" });
  const height = 255 / bands.length;
  const largest = Math.max(...people.flat(2), 1);
  const x = (sex, count) => 280 + ((sex ? -200 : 200) * count) / largest;

  function bar(year, sex, band, style) {
    const count = people[year][band][sex];
    const [left, right] = [280, x(sex, count)].sort((a, b) => a - b);
    const box = { x: left, y: 255 - (band + 1) * height, width: right - left, height: Math.max(height - 1, 1) };
    return svg("rect", { ...box, ...style }, svg("title", {}, `${sexes[sex]}, ${bands[band]}: ${number(count)}`));
  }
  function draw() {
    const year = Number(slider.value);
    label.textContent = ageYears[year];
    slider.setAttribute("aria-valuetext", ageYears[year]);
    chart.replaceChildren();
    sexes.forEach((name, sex) => {
      for (let count = 0; count <= largest; count += roundGap(largest / 3)) {
        chart.append(svg("line", { x1: x(sex, count), x2: x(sex, count), y1: 0, y2: 258, stroke: GRID }));
        chart.append(text(x(sex, count), 272, "middle", number(count)));
      }
      chart.append(text(x(sex, largest / 2), 293, "middle", name));
    });
    bands.forEach((name, band) => {
      if (band % Math.ceil(bands.length / 10) === 0) chart.append(text(72, 259 - (band + 0.5) * height, "end", name));
      sexes.forEach((_, sex) => {
        chart.append(bar(year, sex, band, { fill: sex ? GREEN : BLUE, opacity: 0.6 }));
        chart.append(bar(0, sex, band, { fill: "none", stroke: INK, "stroke-width": 0.6 }));
      });
    });
  }
  slider.addEventListener("input", draw);
  draw();
  const caption = html("figcaption", {}, `The outline is ${years[0]}.`);
  return figure("Ages", chart, html("p", { class: "slider" }, label, slider), caption);
}
