// Finding a zone as people type its name.

const MOST_MATCHES = 12;
const PLAIN_LETTERS = { ß: "ss", ø: "o", æ: "ae", œ: "oe", ł: "l", đ: "d", ð: "d", þ: "th", ı: "i" };
const LONG_LETTERS = { ä: "ae", ö: "oe", ü: "ue", å: "aa", ø: "oe" };

// The words of a text, without accents, stops or apostrophes.
function wordsOf(words, letters = {}) {
  const spelt = [...words.normalize("NFC").toLowerCase()].map((each) => letters[each] ?? PLAIN_LETTERS[each] ?? each);
  const plain = spelt.join("").normalize("NFKD").replace(/[\p{M}'\u2019\u02bb`]/gu, "").replaceAll("&", " and ");
  return plain.split(/[^\p{L}\p{N}]+/u).filter(Boolean);
}

// München may be typed as munchen or as muenchen.
const spellings = codes.map((code, zone) =>
  [names[zone], code, labelOf(zone)].flatMap((each) => [wordsOf(each), wordsOf(each, LONG_LETTERS)]),
);

// 0 for the whole name, 1 for its first words, 2 for its start, 3 for the start of a later word, 4 for any part.
function rankOf(words, wanted) {
  const whole = words.join("");
  if (!whole.includes(wanted)) return Infinity;
  if (whole === wanted) return 0;
  if (whole.startsWith(wanted)) return words.some((_, k) => words.slice(0, k).join("") === wanted) ? 1 : 2;
  return words.some((_, k) => words.slice(k).join("").startsWith(wanted)) ? 3 : 4;
}

function matchesFor(typed) {
  const wanted = wordsOf(typed).join("");
  if (!wanted) return [];
  const ranked = spellings.map((own, zone) => ({ zone, rank: Math.min(...own.map((words) => rankOf(words, wanted))) }));
  const found = ranked.filter(({ rank }) => rank < Infinity);
  return found.sort((a, b) => a.rank - b.rank || names[a.zone].localeCompare(names[b.zone]));
}

function listMatches() {
  const typed = byId("search").value;
  const found = matchesFor(typed);
  const more = found.length > MOST_MATCHES ? `${number(found.length)} zones match. Type more of the name.` : "";
  byId("found").textContent = typed.trim() && !found.length ? "No zone has that name or code." : more;
  byId("matches").replaceChildren(...found.slice(0, MOST_MATCHES).map(({ zone }) => html("li", {}, linkTo(zone))));
  return found;
}

function clearSearch() {
  byId("search").value = "";
  listMatches();
}

byId("search").addEventListener("input", listMatches);
byId("matches").addEventListener("click", () => setTimeout(clearSearch));
byId("search").parentNode.addEventListener("keydown", (event) => {
  const stops = [byId("search"), ...byId("matches").querySelectorAll("a")];
  const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
  if (step) {
    event.preventDefault();
    stops[stops.indexOf(event.target) + step]?.focus();
  } else if (event.key === "Escape") {
    clearSearch();
    byId("search").focus();
  } else if (event.key === "Enter" && event.target === byId("search")) {
    // Enter opens a zone only if no other could be meant: it is the one match, or the one that has just that name.
    const [best, second] = listMatches();
    if (best && (!second || (best.rank === 0 && second.rank > 1))) {
      location.hash = addressOf(best.zone);
      clearSearch();
    }
  }
});
