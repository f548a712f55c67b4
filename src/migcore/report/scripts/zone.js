// A zone's own page.

// By year, band and sex. `_packed` in _explorer.py says how they are stored.
function peopleOf(zone) {
  const bytes = atob(figures.ages[zone]);
  let place = 0;
  function next() {
    let folded = 0;
    for (let scale = 1, byte = 128; byte > 127; scale *= 128) {
      byte = bytes.charCodeAt(place++);
      folded += (byte % 128) * scale;
    }
    return folded % 2 ? -(folded + 1) / 2 : folded / 2;
  }
  let latest = figures.bands.map(() => figures.sexes.map(() => 0));
  return figures.ageYears.map(() => (latest = latest.map((band) => band.map((count) => count + next()))));
}

// The first, the last, and every fifth between them if they are many.
const isShown = (year, k, all) => all.length <= 7 || k === 0 || k === all.length - 1 || (year - all[0]) % 5 === 0;

function headlines(zone) {
  const totals = figures.totals[zone];
  const tiles = [
    [`People in ${years[0]}`, number(totals[0])],
    [`People in ${years.at(-1)}`, number(totals.at(-1))],
    ["Change", change(totals[0], totals.at(-1))],
  ];
  if (figures.fan) tiles.push(["80% range", figures.fan[zone].slice(1, 3).map((each) => number(each.at(-1))).join(" to ")]);
  figures.households?.[zone].forEach((count, k) => tiles.push([`Households in ${years.at(-k)}`, number(count)]));
  const tile = ([name, value]) => html("div", {}, html("span", { class: "quiet" }, name), html("b", {}, value));
  return html("div", { class: "headlines" }, ...tiles.map(tile));
}

// A table by year shows every fifth. Saved as CSV, it has them all.
function byYear(title, headings, ownYears, cellsOf) {
  const grid = table(["Year", ...headings], ownYears.map((year, k) => [String(year), ...cellsOf(k).map((each) => number(each))]));
  grid.querySelectorAll("tbody tr").forEach((row, k) => (row.hidden = !isShown(ownYears[k], k, ownYears)));
  return filled(figure(title, grid), { class: "wide" }, []);
}

function broadAges(people) {
  const { broad, broadBands, ageYears } = figures;
  return byYear("People by age", ["All ages", ...broadBands], ageYears, (year) => [
    sum(people[year].flat()),
    ...broad.map((first, k) => sum(people[year].slice(first, broad[k + 1]).flat())),
  ]);
}

function ranges(zone) {
  const [lowest, low, high, highest] = figures.fan[zone];
  const headings = ["Principal", "80% from", "80% to", "95% from", "95% to"];
  return byYear("Ranges", headings, years, (k) => [figures.totals[zone][k], low[k], high[k], lowest[k], highest[k]]);
}

function components(zone) {
  const gains = Object.entries(figures.components).map(([name, values]) => [name, values[zone]]);
  gains.push(["Change", [0, 1, 2].map((k) => sum(gains.map(([, values]) => values[k])))]);
  const headings = ["", `A year, to ${years[1]}`, `A year, to ${years.at(-1)}`, "In all"];
  const grid = table(headings, gains.map(([name, values]) => [name, ...values.map((value) => signed(value))]));
  return filled(figure("Components of change", grid), { id: "components" }, []);
}

function variants(zone) {
  const principal = { totals: figures.totals, households: figures.households?.map(([, last]) => last) };
  const row = (colour, name, { totals, households }) => [
    keyed(colour, name),
    number(totals[zone].at(-1)),
    totals === figures.totals ? "" : signed(totals[zone].at(-1) - figures.totals[zone].at(-1)),
    ...(figures.households ? [number(households?.[zone] ?? null)] : []),
  ];
  const rows = Object.entries(figures.variants).map(([name, each], k) => row(colourOfVariant(k), name, each));
  const headings = [`In ${years.at(-1)}`, "People", "Difference", ...(figures.households ? ["Households"] : [])];
  return figure("Variants", table(headings, [row(BLUE, "Principal", principal), ...rows]));
}

function smallTables(zone) {
  const found = [components(zone)];
  if (Object.keys(figures.variants).length) found.push(variants(zone));
  const indicators = Object.entries(figures.indicators).map(([name, { places, values }]) => [
    name, ...values[zone].map((value) => number(value, places)),
  ]);
  if (indicators.length) found.push(figure("Indicators", table(["", `${years[1]}`, `${years.at(-1)}`], indicators)));
  const subgroups = Object.entries(figures.subgroups ?? {}).map(([name, people]) => [
    name, ...people[zone].map((value) => number(value)),
  ]);
  if (subgroups.length) found.push(figure("Subgroups", table(["", `${years[0]}`, `${years.at(-1)}`], subgroups)));
  for (const side of figures.origins ? ["origins", "destinations"] : []) {
    const flows = figures[side][zone].filter(([, flow]) => flow > 0);
    const rows = flows.map(([other, flow]) => [linkTo(other, names[other]), number(flow)]);
    if (rows.length) found.push(figure(`Main ${side}`, table(["", `Migrants, ${figures.flowsTitle}`], rows)));
  }
  return found;
}

function zonePage(zone) {
  const people = peopleOf(zone);
  const byYears = [broadAges(people), ...(figures.fan ? [ranges(zone)] : [])];
  return [
    headlines(zone),
    html("div", { class: "pair" }, totalsChart(zone), pyramid(people), ...byYears, ...smallTables(zone)),
  ];
}
