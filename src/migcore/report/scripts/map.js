// The map: its colours, and zooming and moving it by mouse, finger and keyboard.

function colourMap({ values, signed: hasSigns }) {
  const known = values.filter((value) => value !== null).sort((a, b) => a - b);
  const at = (part) => known[Math.floor(part * (known.length - 1))] ?? 0;
  const reach = Math.max(Math.abs(at(0.05)), Math.abs(at(0.95)), 0.1);
  const edges = hasSigns ? [-0.6, -0.2, 0, 0.2, 0.6].map((part) => part * reach) : [1, 2, 3, 4, 5].map((k) => at(k / 6));
  const colours = hasSigns
    ? ["#b35806", "#f1a340", "#fee0b6", "#d1e5f0", "#67a9cf", "#2166ac"]
    : ["#eff3ff", "#c6dbef", "#9ecae1", "#6baed6", "#3182bd", "#08519c"];
  for (const outline of byId("map").children) {
    const value = values[outline.dataset.zone];
    outline.setAttribute("fill", value === null ? "#ccc" : colours[edges.filter((edge) => value >= edge).length]);
    outline.firstChild.textContent = `${names[outline.dataset.zone]}: ${number(value, 1)}%`;
  }
  const key = (colour, k) => keyed(colour, k ? `From ${number(edges[k - 1], 1)}%` : `Under ${number(edges[0], 1)}%`);
  byId("legend").replaceChildren(...colours.map(key));
}

function setUpMap(map) {
  const MOST_ZOOM = 64;
  const LEAST_DRAG = 6; // Pixels. A finger that moves less has tapped.
  const { width, height } = map.viewBox.baseVal;
  const view = { x: width / 2, y: height / 2, zoom: 1 };
  const within = (value, least, most) => Math.min(Math.max(value, least), most);
  const onMap = ({ x, y }) => new DOMPoint(x, y).matrixTransform(map.getScreenCTM().inverse());
  const openZone = (outline) => outline?.dataset.zone && (location.hash = addressOf(outline.dataset.zone));

  function moveBy(x, y) {
    view.x = within(view.x + x, 0, width);
    view.y = within(view.y + y, 0, height);
    const [across, down] = [width / view.zoom, height / view.zoom];
    map.setAttribute("viewBox", `${view.x - across / 2} ${view.y - down / 2} ${across} ${down}`);
    map.classList.toggle("zoomed", view.zoom > 1);
  }
  // The point `about` stays where it is on the screen.
  function zoomBy(factor, about = view) {
    const before = view.zoom;
    view.zoom = within(before * factor, 1, MOST_ZOOM);
    const part = 1 - before / view.zoom;
    if (view.zoom > 1) moveBy((about.x - view.x) * part, (about.y - view.y) * part);
    else moveBy(width / 2 - view.x, height / 2 - view.y);
  }
  const atCross = () => [...map.children].find((outline) => outline.isPointInFill(new DOMPoint(view.x, view.y)));

  const pointers = new Map();
  let travelled = 0;
  map.addEventListener("pointerdown", (event) => {
    travelled = pointers.size ? Infinity : 0;
    pointers.set(event.pointerId, { x: event.clientX, y: event.clientY });
  });
  addEventListener("pointermove", (event) => {
    const from = pointers.get(event.pointerId);
    if (!from) return;
    const to = { x: event.clientX, y: event.clientY };
    const apart = (a, b) => Math.hypot(a.x - b.x, a.y - b.y);
    const other = [...pointers.values()].find((each) => each !== from);
    travelled += apart(from, to);
    pointers.set(event.pointerId, to);
    if (other) zoomBy(apart(to, other) / Math.max(apart(from, other), 1), onMap(other));
    else if (view.zoom > 1) moveBy(onMap(from).x - onMap(to).x, onMap(from).y - onMap(to).y);
  });
  for (const end of ["pointerup", "pointercancel"]) addEventListener(end, (event) => pointers.delete(event.pointerId));
  map.addEventListener("click", ({ target }) => travelled < LEAST_DRAG && openZone(target));
  map.addEventListener("wheel", (event) => {
    if (!event.ctrlKey && !event.metaKey) return; // A plain wheel scrolls the page.
    event.preventDefault();
    zoomBy(2 ** within(-event.deltaY / 100, -1, 1), onMap({ x: event.clientX, y: event.clientY }));
  });
  map.addEventListener("keydown", (event) => {
    const step = Math.max(width, height) / view.zoom / 25;
    const action = {
      "+": () => zoomBy(2),
      "=": () => zoomBy(2),
      "-": () => zoomBy(0.5),
      ArrowLeft: () => moveBy(-step, 0),
      ArrowRight: () => moveBy(step, 0),
      ArrowUp: () => moveBy(0, -step),
      ArrowDown: () => moveBy(0, step),
      Enter: () => openZone(atCross()),
    }[event.key];
    if (!action || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    action();
    byId("at-cross").textContent = atCross()?.textContent ?? "";
  });
  byId("zoom-in").addEventListener("click", () => zoomBy(2));
  byId("zoom-out").addEventListener("click", () => zoomBy(0.5));
  byId("zoom-reset").addEventListener("click", () => zoomBy(0));

  const measures = JSON.parse(byId("measures").textContent);
  byId("measure").append(...Object.keys(measures).map((name) => html("option", {}, name)));
  byId("measure").addEventListener("change", () => colourMap(measures[byId("measure").value]));
  colourMap(Object.values(measures)[0]);
}

if (byId("map")) setUpMap(byId("map"));
