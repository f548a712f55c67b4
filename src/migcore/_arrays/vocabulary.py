"""The ways in which people write headings, sexes, ages and years. Files and labelled arrays are both read by these."""

import math
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

_COUNTS = "value|count|number|total|n|freq|obs value|observation|people|persons|estimate"
# Each column's headings, in tiers: a code is preferred to a name, and a plain word to a vague one.
_HEADINGS = {
    "zone": (
        r"((zone|area|geography|geo|region|district|county|municipality|la|lad|local authority) ?(code|id|cd))"
        r"|code|mnemonic|fips|geoid|lad\d\dcd|la?d?code\d\d|id|ref area|zone|country or area"
        r"|(zone|area) code ?\d",
        r"area|geography|geo|district|county|municipality|local authority|la|place|location|municipios?"
        r"|kommun[ea]?|gemeente|gemeinde|kreis|commune|regio s|\w+ of residence",
        r"region|state|province|provincias?|bundesland",
        r"((zone|area|region|district|county) )?name",
        r"country|nation|zones|regions|alue|kunta",
    ),
    "name": (r"(zone|area|geography|region|district|county|municipality|la|lad) ?(name|nm)|lad\d\dnm|label|naam",),
    "year": (
        r"(census|calendar|mid|reference) year|year (ending|ended|at|to)( \d+)?( [a-z]+)?|yr|time"
        r"|time period|period(en|o)?|ref date|date|jaar|jahr|år|año|année|vuosi|stichtag",
        r"years|tid|month|quarter",
    ),
    "sex": (r"gender|sexes|sex code|geslacht|geschlecht|sexe|sexo|kön|køn|kjønn|sukupuoli",),
    "age": (
        r"age ?(group|grp|band|class|range|years)|ages|mother ?s age|age of mother|leeftijd|alter|edad"
        r"|ålder|alder|ikä|âge",
    ),
    "subgroup": (r"subgroups|sub groups?|(from|old|previous|mother ?s?) subgroup|subgroup (from|of mother)",),
    "child_subgroup": (r"child ?s subgroup|subgroup of child",),
    "new_subgroup": (r"to subgroup|subgroup to|to",),
    "transitions": (r"transition|changes|naturali[sz]ations", _COUNTS),
    "flow": (r"flows|moves|movers|migrants|migrations?|(number of|no of) (moves|migrants)|exemptions|trips", _COUNTS),
    "population": (
        r"pop|popn|residents|(usual )?resident population|tot(al)? pop(ulation)?|inhabitants|pop ?est(imate)?s?( \w+)?",
        _COUNTS,
    ),
    "births": (r"birth|live births|number of births", _COUNTS),
    "deaths": (r"death|number of deaths", _COUNTS),
    "cost": (r"costs|dist|distance( km| miles)?|km|miles|travel time|minutes", "value"),
    "immigrants": (r"immigration|international in|arrivals",),
    "emigrants": (r"emigration|international out|departures",),
    "internal_in": (r"in migrants|inflow|in",),
    "internal_out": (r"out migrants|outflow|out",),
    "net_migrants": (r"net migration|net", _COUNTS),
    "rate": (r"(headship|household representative|fertility|death|mortality) rates?|rates|asfr|mx|immigrants", "value"),
    "total_fertility": (r"total fertility rate|tfr", "rate|value"),
    "life_expectancy": (r"life expectancy at birth|e0|ex", "value"),
    "dwellings": (r"homes|dwelling stock|housing units", "value"),
    "lat": (r"latitude",),
    "lon": (r"longitude|long|lng",),
    "x": (r"easting",),
    "y": (r"northing",),
}
_ORIGIN = {
    "origin",
    "origins",
    "orig",
    "from",
    "source",
    "out",
    "outla",
    "outregion",
    "previous",
    "prev",
    "ago",
    "sending",
}
_ORIGIN |= {"van", "herkomst", "vertrek", "von", "herkunft", "origine", "origen", "o", "org", "src"}
_DESTINATION = {"destination", "destinations", "dest", "to", "into", "target", "in", "inla", "inregion", "current"}
_DESTINATION |= {"receiving", "naar", "bestemming", "vestiging", "nach", "ziel", "destino", "d", "dst", "usual"}
_DESTINATION |= {"now"}
_CODES = {"code", "id", "cd", "fips"}
_FILLER = {"zone", "area", "region", "district", "county", "state", "la", "lad", "local", "authority", "municipality"}
_FILLER |= {"place", "of", "migrated", "moved", "migration", "moves", "residence", "address", "one", "five", "1", "5"}
_FILLER |= {"year", "years", "name", "zones", "regions", "areas", "regio", "province", "geography", "res"}
_FILLER |= _CODES
_SEXES = {
    "F": "f|females?|wom[ae]n|girls?|w|vrouwen|frauen|weiblich|femmes|mujeres|mulheres|femmine|kvinnor"
    "|kvinde?r|kvinner|naiset|frau|femme|mujer|mulher|vrouw|kvinna|kvinde|kvinne|nainen|donne|kobiety|konur|fem"
    "|f[eé]m[ie]nin[oe]?",
    "M": "m|males?|m[ae]n|boys?|mannen|männer|männlich|hommes|hombres|varones|homens|maschi|män|mænd|menn|miehet"
    "|mann|homme|hombre|homem|var[oó]n|mies|uomini|mężczyźni|karlar|masc|masculino?",
}
_MARGIN = re.compile(
    r"(.* )?(moe|margins? of error|standard errors?|std err|se|rse|cv|ci|confidence .*"
    r"|(lower|upper)( \w+)?|flags?)( \d+)?"
)
_UNKNOWN = re.compile(
    r"(age |sex )?(unk|unknown|not (stated|known|specified)|unspecified|unbekannt|onbekend|inconnu)( age)?"
)
_UNITS = {
    1e3: r"thousands?|['\u2019]000s?|x ?1[ ,.]?000|in 1[ ,.]?000|tausend|milliers|miles de \w+|ths|tusen(tal)?|tuhatta"
    r"|1[ ,.]?000 (?:persons|people|personer|personen|inhabitants)",
    1e6: r"millions?|millionen|mio",
}
_TOTAL = re.compile(
    r"((grand|row|column|sub) ?)?totals?( .*)?|.* total|sum|totaal|(ins)?gesamt|all|persons|people|both( sexes)?"
    r"|all (ages|sexes|persons|people|years|zones|areas|regions|districts|counties|states|origins|destinations)"
)
_RANGE_WORDS = r"[\u2010-\u2015\u2212]|(?<=\d)t(?=\d)|\b(to|tot|bis|à|a)\b(?= ?(\d|unter|under))"
_AGE_WORDS = (
    r"mothers?|people|persons|aged?|years?|yrs?|old\b|jaar|-?jährige|jahre?n?|años?|\bans?\b|\bår\b|^[xya](?=[\d_])"
)
_UNDER = "under|unter|lessthan|below|menosde|moinsde|jongerdan|<|lt"
_AND_OVER = r"(?:and|or|&|und|y|et|ou|of|en)?(?:over|older|above|more|up|plus|mehr|älter|m[aá]s|ouder)"
_MONTHS = "jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"
_PERIODS = (
    ("M", r"(?P<year>\d{4})[- ]?m{1,2}(?P<part>\d\d?)"),
    ("M", rf"(?P<year>\d{{4}})[- ](?P<part>{'|'.join(_MONTHS)})[a-z]*"),
    ("Q", r"(?P<year>\d{4})[-. ]*(?:q|k|kw|t)0?(?P<part>\d)"),
    ("Q", r"(?P<year>\d{4})[-. ]+(?P<part>\d)(?:/4|(?:st|nd|rd|th|e)? (?:quarter|kwartaal|quartal))"),
    ("Q", r"(?:q|quarter )(?P<part>\d)[-/, ]+(?P<year>\d{4})"),
    ("H", r"(?P<year>\d{4})[- ]?[hs](?P<part>\d)"),
)
_REMEMBERED = 4096  # The same labels come on row after row.


def text_of(cell: object) -> str:
    """A cell as text, with its spaces and accents in one form. A whole number in a workbook has no decimals."""
    if cell is None:
        return ""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    if not isinstance(cell, str):
        return str(cell)
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell).replace("\ufeff", "")
    text = " ".join(cell.split())
    return text[1:] if text[:2] in ("'=", "'+", "'-", "'@") else text  # As `export` shields a formula.


@lru_cache(_REMEMBERED)
def words(text: str) -> str:
    """Lower case, with no punctuation, and with camelCase taken apart."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", unicodedata.normalize("NFKC", text))
    return " ".join(re.findall(r"[^\W_]+", spaced.casefold()))


def same(one: str, other: str) -> bool:
    """Whether two headings differ only in case and punctuation."""
    return words(one) == words(other) and (bool(words(one)) or one == other)


def without_marks(label: str) -> str:
    """With no footnote's mark that could be nothing else: a raised digit, a star, a dagger, or "[note 2]"."""
    if label.isascii() and label[-1:] not in ("*", "]"):
        return label
    return re.sub(r"(?i)(?<=[\w)+.])( ?([*†‡]+|[⁰¹²³⁴-⁹]+[⁾)]?|\[(note ?\d+|\d\d?|[a-z])\]))+$", "", label)


@lru_cache(_REMEMBERED)
def rank(heading: str, column: str) -> int | None:
    """How well a heading fits a column, from 0 for its own name; or None. A unit in brackets is ignored."""
    plain = words(re.sub(r"\(.*\)|\[.*\]", "", heading))
    if words(column) in (plain, words(heading)):
        return 0
    if column in ("origin", "destination"):
        if side(plain) != column:
            return None
        parts = set(plain.split())
        if parts & _CODES:
            return 1
        return 3 if "name" in parts else 2
    return next((k for k, pattern in enumerate(_HEADINGS.get(column, ()), 1) if re.fullmatch(pattern, plain)), None)


def names_an_axis(word: str, role: str) -> bool:
    """Whether one word of an array's name for an axis gives its role. A word such as "in" or "code" needs others."""
    if word in (
        "in",
        "out",
        "into",
        "ago",
        "current",
        "usual",
        "previous",
        "prev",
        "now",
        "van",
        "von",
        "code",
        "id",
        "name",
        "la",
    ):
        return False
    return rank(word, role) is not None or (word, role) == ("step", "year")


def side(heading: str) -> str | None:
    """Whether a short heading, such as "Region migrated from", speaks of origins or of destinations."""
    parts = set(words(heading).split())
    if parts - _ORIGIN - _DESTINATION - _FILLER:
        return None
    if parts & {"ago", "previous", "prev"}:
        return "origin"
    if parts & _DESTINATION - {"naar", "nach", "to"}:
        parts -= {"van", "von"}  # Here it means "of".
    says_origin = bool(parts & _ORIGIN)
    says_destination = bool(parts & _DESTINATION)
    if says_origin == says_destination:
        return None
    return "origin" if says_origin else "destination"


def without_side(label: str) -> tuple[str | None, str]:
    """("origin", "West") for "From West", or for "West, region of origin"."""
    if found := re.fullmatch(r"(?i)(from|to)[ _:]+(.+)", label):
        return side(found[1]), found[2]
    if found := re.fullmatch(r"(?i)(.+?)(?:, | \()(?:[\w ]+ of )?(origin|destination)\)?(?: \(.*\))?[ \d,]*", label):
        return found[2].lower(), found[1]
    return None, label


def is_total(text: str) -> bool:
    return bool(_TOTAL.fullmatch(words(text)))


def may_be_a_zone(text: str) -> bool:
    """Whether a word for a total could be a place's code or name too, as ALL and Sum are."""
    return words(text) in ("all", "sum")


def is_code_heading(heading: str) -> bool:
    """Whether it says that its numbers count nothing."""
    return bool(
        re.search(
            r"(?:^| )(\w*code|id|cd|key|fips|level|index|coordinate|decimals|mult\w*|status)\d*(?: |$)", words(heading)
        )
    )


def is_vague(heading: str) -> bool:
    """Whether it could head any numbers, or none: "freq" is also a table's frequency."""
    return bool(re.fullmatch(_COUNTS, words(heading)))


def is_margin(heading: str) -> bool:
    """Whether a column is beside an estimate: its margin of error, its flag or its percentage."""
    return bool(_MARGIN.fullmatch(words(heading)) or re.fullmatch(r"(?i)%|per ?cent(age)?|±|\+/-", heading))


def is_unknown(text: str) -> bool:
    return bool(_UNKNOWN.fullmatch(words(text)))


def is_open(text: str) -> bool:
    """Whether this is the last age group, with no age in its label."""
    return bool(re.fullmatch(r"y open|open( ended)?( age)?( class| group)?", words(text)))


def unit(text: str, is_label: bool = False) -> float | None:
    """1,000 or a million, if a heading or a title says that its counts are in those. A label need only name them."""
    for factor, pattern in _UNITS.items():
        of_what = r"(?: (?:of )?(?:persons|people))?"
        stated = (
            rf"[(\[,] ?(?:\w+,? )?(?:in )?(?:{pattern}){of_what} ?(?:[)\]]|$)|(?:^|\bin )(?:{pattern}){of_what}\W*$"
        )
        if re.search(rf"(?<![^\W_])(?:{pattern})(?![^\W_])" if is_label else stated, text.casefold()):
            return factor
    return None


def factor_of_unit(label: str) -> float:
    """For the label of a unit, such as "thousands of persons", "1000" or "1e3"."""
    if found := re.fullmatch(r"1e\+?(\d\d?)|1(0+)", label.replace(" ", "").replace(",", "")):
        return 10.0 ** (int(found[1]) if found[1] else len(found[2]))
    return unit(label, is_label=True) or 1.0


def is_note(text: str) -> bool:
    return bool(re.match(r"(?i)((foot)?notes?|sources?|bron|quelle|copyright)\b ?\d* ?[:.(]|[©*]|```|# ", text))


def sex(text: str) -> str | None:
    return next((code for code, pattern in _SEXES.items() if re.fullmatch(pattern, words(text))), None)


def sexes(texts: Sequence[str]) -> list[str | None]:
    """As `sex`, but an initial is understood beside the other sex's. So M is for mujeres beside H for hombres."""
    plain = [words(text) for text in texts]
    initials = {text for text in plain if len(text) == 1}
    by_initial = dict.fromkeys("vkn", "F") if "m" in initials else {}
    if "h" in initials:
        by_initial = {"h": "M", "m": "F"} if "m" in initials else {"h": "M"} if "f" in initials else {}
    return [by_initial.get(text) or sex(text) for text in plain]


class Period(NamedTuple):
    """`part` is empty for a whole year, and otherwise such as M07, Q3, H2 or 07-01."""

    year: int
    part: str


def _part_of_year(text: str) -> Period | None:
    for kind, pattern in _PERIODS:
        if found := re.fullmatch(pattern, text):
            part = int(found["part"]) if found["part"].isdecimal() else _MONTHS.index(found["part"]) + 1
            if 1 <= part <= {"M": 12, "Q": 4, "H": 2}[kind]:
                return Period(int(found["year"]), f"M{part:02}" if kind == "M" else f"{kind}{part}")
    return None


def periods(texts: Sequence[str]) -> list[Period | None]:
    """What the labels of one column of time mean. 2011-12 is a span of years, unless others beside it are months."""
    plain = [unicodedata.normalize("NFKC", text).casefold() for text in texts]
    dashed = [found for text in plain if (found := re.fullmatch(r"(\d{4})[-/](\d\d)", text))]
    are_months = all(1 <= int(each[2]) <= 12 for each in dashed) and len({each[1] for each in dashed}) < len(dashed)
    are_months = are_months or (
        all(1 <= int(each[2]) <= 12 for each in dashed) and any(year(each[0]) is None for each in dashed)
    )

    def period(text: str) -> Period | None:
        if are_months:
            text = re.sub(r"^(\d{4})[-/](\d\d)$", r"\1m\2", text)
        whole = year(text)
        if whole is None:
            return _part_of_year(text)
        if date := re.fullmatch(
            r"\d{4}-(\d\d-\d\d).*|(\d\d?[./]\d\d?)[./]\d{4}|((?:\d\d? )?[^\W\d]{3,9}) (?:\d\d?, )?\d{4}", text
        ):
            # Whether a month's name is a date or a period, only the other labels show.
            return Period(whole, (date[1] or date[2] or date[3]).lower())
        return _part_of_year(text) or Period(whole, "")

    return list(map(period, plain))


def year(text: str) -> int | None:
    """A span, such as 2017-18, is its later year. A month or a quarter is the year that it is in."""
    text = unicodedata.normalize("NFKC", text).casefold()
    if part := _part_of_year(text):
        return part.year
    if found := re.fullmatch(r"(?:mid[- ]?|y|x)?(\d{1,4})(?:[.,]0*)?|(\d{4})-\d\d-\d\d(?: 00:00:00)?", text):
        return int(found[1] or found[2])
    if found := re.fullmatch(r"\d\d?[./]\d\d?[./](\d{4})|(?:\d\d? )?[^\W\d]{3,9} (?:\d\d?, )?(\d{4})", text):
        return int(found[1] or found[2])
    if found := re.fullmatch(r"(\d{4}) ?(?:[-\u2013/]|to) ?(\d\d|\d{4})", text):
        first, last = int(found[1]), int(found[2])
        last = last if last > 99 else first + (last - first) % 100
        return last if 0 < last - first <= 10 else None
    return None


def is_calendar_year(text: str) -> bool:
    return 1800 <= (year(text) or 0) <= 2200


class AgeGroup(NamedTuple):
    """`last` is None if the label does not state it, and infinite for an open group."""

    first: int
    last: float | None

    @property
    def oldest_stated(self) -> float:
        return self.first if self.last is None else self.last


def age(text: str) -> AgeGroup | None:
    if len(text) > 100:
        return None
    text = unicodedata.normalize("NFKC", text).casefold()
    if re.fullmatch(r"infants?|(in )?(the )?(1st|first) year( of life)?", text):
        return AgeGroup(0, 0)
    text = re.sub(_RANGE_WORDS, "-", text)
    text = re.sub(_AGE_WORDS, " ", text)
    text = re.sub(r"(?<=\d)[_ ]+(?=\d)", "-", text)
    group = _age_group(text.replace("_", "").replace(" ", ""))
    if group is None or group.first > 150 or group.oldest_stated < group.first:
        return None
    return group


def _age_group(text: str) -> AgeGroup | None:
    if found := re.fullmatch(r"(\d+)(?:[.,]0*)?", text):
        return AgeGroup(int(found[1]), None)
    if found := re.fullmatch(r"(\d+)-(\d+)", text):
        return AgeGroup(int(found[1]), int(found[2]))
    if found := re.fullmatch(r"(\d+)-(?:unter|under)(\d+)", text):
        return AgeGroup(int(found[1]), int(found[2]) - 1)
    if found := re.fullmatch(rf"(\d+)(?:\+|-|{_AND_OVER})|(?:>=|≥|ge)(\d+)", text):
        return AgeGroup(int(found[1] or found[2]), math.inf)
    if found := re.fullmatch(rf"(?:{_UNDER})(\d+)", text):
        return AgeGroup(0, int(found[1]) - 1)
    return None


def starts_with_under(text: str) -> bool:
    return bool(re.match(rf"(?:aged?|y)?(?:{_UNDER})", re.sub(r"[^\w<]|_", "", text.casefold())))


def first_age(text: str) -> int | None:
    group = age(text)
    return None if group is None else group.first


READERS: Mapping[str, Callable[[str], int | str | AgeGroup | None]] = {"year": year, "sex": sex, "age": age}
"""What a label of each key means, or None if it is not understood."""
