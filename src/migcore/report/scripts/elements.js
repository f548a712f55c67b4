// The figures, and the pieces that pages are made of. Users' text only ever becomes a text node.
"use strict";
const figures = JSON.parse(document.getElementById("figures").textContent);
const { years, codes, names } = figures;
const [BLUE, GREEN, INK, GRID] = ["#0072b2", "#009e73", "#22272e", "#e3e6ea"];
const VARIANTS = ["#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"];
const colourOfVariant = (k) => VARIANTS[k % VARIANTS.length];
const byId = (id) => document.getElementById(id);
const labelOf = (zone) => (names[zone] === codes[zone] ? codes[zone] : `${names[zone]} (${codes[zone]})`);

function number(value, places = 0) {
  if (value === null || !Number.isFinite(value)) return "";
  const size = Math.abs(value).toLocaleString("en-GB", { minimumFractionDigits: places, maximumFractionDigits: places });
  return value < 0 && /[1-9]/.test(size) ? `\u2212${size}` : size;
}
const signed = (value, places = 0) => (value > 0 && Number.isFinite(value) ? "+" : "") + number(value, places);
const change = (before, after) => (before > 0 ? `${signed(100 * (after / before - 1), 1)}%` : "");
const sum = (values) => values.reduce((total, value) => total + value, 0);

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
const keyed = (colour, words) => html("span", {}, html("i", { style: `background: ${colour}` }), words);
const addressOf = (zone) => `#zone=${encodeURIComponent(codes[zone])}`;
const linkTo = (zone, words = labelOf(zone)) => html("a", { href: addressOf(zone) }, words);

function table(headings, rows) {
  const row = (name, cells) => html("tr", {}, ...cells.map((cell) => html(name, {}, cell)));
  const body = html("tbody", {}, ...rows.map((cells) => row("td", cells)));
  return html("div", { class: "scroll" }, html("table", {}, html("thead", {}, row("th", headings)), body));
}

// A figure loses its separators. Text that a spreadsheet would take for a formula gets an apostrophe.
function csvCell(words) {
  if (/^[+\u2212]?(0|[1-9][\d,]*)(\.\d+)?%?$/.test(words)) return words.replace("\u2212", "-").replace(/[+,]/g, "");
  return `"${(/^[=+\-@\t\r]/.test(words) ? `'${words}` : words).replaceAll('"', '""')}"`;
}

function offerTablesAsCsv(parent, prefix) {
  for (const grid of parent.querySelectorAll("table")) {
    const button = html("button", { type: "button", class: "save" }, "Save as CSV");
    button.addEventListener("click", () => {
      const lines = [...grid.rows].map((row) => [...row.cells].map((cell) => csvCell(cell.textContent)).join(","));
      const heading = grid.closest("figure")?.querySelector("h3") ?? grid.rows[0].cells[0];
      const href = URL.createObjectURL(new Blob([`\ufeff${lines.join("\r\n")}\r\n`], { type: "text/csv" }));
      html("a", { href, download: `${prefix} - ${heading.textContent || "table"}.csv` }).click();
    });
    grid.parentNode.after(button);
  }
}
