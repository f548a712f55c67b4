// The address says which page is shown, so links, Back and Forward all work alike.

const reportTitle = document.title;
let placeInOverview = 0;

function codeInAddress() {
  if (!location.hash.startsWith("#zone=")) return null;
  const code = location.hash.slice("#zone=".length);
  try {
    return decodeURIComponent(code);
  } catch {
    return code;
  }
}

function showZone(code) {
  const zone = codes.indexOf(code);
  const name = zone < 0 ? `No zone has the code ${code}` : labelOf(zone);
  const heading = html("h1", { tabindex: -1 }, name);
  const about = zone < 0 ? "Look for it by its name, above." : `${reportTitle}, ${years[0]} to ${years.at(-1)}`;
  byId("zone").replaceChildren(heading, html("p", { class: "quiet" }, about), ...(zone < 0 ? [] : zonePage(zone)));
  offerTablesAsCsv(byId("zone"), name);
  document.title = `${name} \u2013 ${reportTitle}`;
  heading.focus({ preventScroll: true });
  scrollTo(0, 0);

  document.querySelector("#map .chosen")?.classList.remove("chosen");
  const outline = document.querySelector(`#map [data-zone="${zone}"]`);
  outline?.classList.add("chosen");
  outline?.parentNode.append(outline); // The last is drawn on top.
}

function followAddress() {
  const code = codeInAddress();
  const wasAtOverview = !byId("overview").hidden;
  if (wasAtOverview) placeInOverview = scrollY;
  byId("overview").hidden = code !== null;
  byId("zone").hidden = byId("home").hidden = code === null;
  if (code !== null) {
    history.scrollRestoration = "manual"; // A zone's page always opens at its name.
    showZone(code);
  } else if (!wasAtOverview) {
    document.title = reportTitle;
    scrollTo(0, placeInOverview);
  }
}

byId("search").before(html("a", { id: "home", href: "#" }, "All zones"));
document.querySelectorAll("#all-zones td:first-child").forEach((cell, zone) => cell.replaceChildren(linkTo(zone)));
offerTablesAsCsv(byId("overview"), reportTitle);
addEventListener("hashchange", followAddress);
followAddress();
