"""What labels mean: the name of an axis, an age, a sex, a year, and a zone's code however it was typed."""

import re
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np

from migcore._arrays import vocabulary
from migcore._arrays.checks import is_a, some
from migcore.errors import InputError, warn
from migcore.kernels.options import Floats

if TYPE_CHECKING:
    import pandas as pd

Sex = Literal["female", "male"]

_ROLES = "origin", "destination", "sex", "age", "year", "zone"
_NOT_A_GROUP = re.compile(r"(?i)\b(total|all|both|persons|unknown|not stated)\b")
_NUMBER = re.compile(r"(?:(?<=\()-)?\d+(?:\.\d+)?")
_YEAR = re.compile(r"(?<!\d)\d{4}(?!\d)")


def role_named(name: object) -> str | None:
    """The role that an axis or a column of this name has, as "from_region" has "origin"."""
    if not isinstance(name, str):
        return None
    parts = [word for word in vocabulary.words(re.sub(r"\d", " ", name)).split() if len(word) > 1 or word == name]
    return next((role for role in _ROLES if any(vocabulary.names_an_axis(word, role) for word in parts)), None)


def is_default_name(name: object) -> bool:
    return name is None or bool(re.fullmatch(r"(dim|level|batch|column)_\d+", str(name)))


def is_default(labels: "pd.Index") -> bool:
    """Whether these are the positions that pandas gives an axis that has no labels."""
    if not (is_a(labels, "pandas", "RangeIndex") and is_default_name(labels.name)):
        return False
    return bool(labels.start == 0 and labels.step == 1)


def first_ages(labels: "pd.Index | None") -> Floats | None:
    """The first age of each group, if every label is one: 5, "5", "5-9", "85+", "under 1" or an interval."""
    if labels is None or is_a(labels, "pandas", "MultiIndex"):
        return None
    if labels.dtype.kind in "iuf":
        return np.asarray(labels, np.float64)
    texts = [str(label) for label in labels]
    ages = np.array([_first_age(text) for text in texts])
    if np.isnan(ages).any():
        return None
    # pandas cuts whole years into (4, 9], which starts at 5, and exact ages into (5, 10], which does too.
    if texts[0].startswith("(") and (ages.min() == -1 or (ages % 5 == 4).all()):
        ages += 1
    return np.asarray(ages.round(2) + 0.0)


def _first_age(text: str) -> float:
    """Beyond the vocabulary, a label's first number is taken. Ages in an array need not be whole, or be years."""
    if (age := vocabulary.first_age(text)) is not None:
        return float(age)
    if vocabulary.starts_with_under(text):
        return 0.0
    found = _NUMBER.search(text)
    return float(found[0]) if found else np.nan


def are_surely_ages(labels: "pd.Index") -> bool:
    """Unnamed numbers may be the rows of the table that a column was taken from."""
    ages = first_ages(labels)
    if ages is None or len(ages) < 2:
        return False
    if labels.dtype.kind not in "iuf" or role_named(labels.name) == "age":
        return True
    return bool((np.sort(ages)[2:] % 5 == 0).all() and len(ages) > 2)


def look_like_age_groups(labels: "pd.Index | None") -> bool:
    """Whether they are ranges, or end in an open group, as no zones' codes do."""
    if labels is None or (ages := first_ages(labels)) is None or labels.dtype.kind in "iuf" or ages.max() > 130:
        return False
    return any(re.search(r"\d\+$|\d, \d+[)\]]$|^0 ?(-|to) ?\d+$", str(label)) for label in labels)


def check_age_labels(argument: str, labels: "pd.Index") -> None:
    if labels.dtype.kind in "iuf":
        return
    odd = [label for label in labels if np.isnan(_first_age(str(label)))]
    if not odd or len(odd) > len(labels) / 2:
        return
    if any(_NOT_A_GROUP.search(str(label)) for label in odd):
        raise InputError(f"{argument} has {some(map(repr, odd))} among its ages.", "Keep only the age groups.")
    warn(f"{argument} has the age {odd[0]!r}, which is not understood, so its ages are taken in the order given.")


def sexes_named(labels: "pd.Index | None") -> list[Sex] | None:
    """Of two labels, if either is a word or a letter for a sex."""
    if labels is None or len(labels) != 2:
        return None
    found = vocabulary.sexes([str(label) for label in labels])
    # A longer label, such as "Females, all ages", is known by its first word.
    found = [
        sex or vocabulary.sex(vocabulary.words(str(label)).partition(" ")[0])
        for sex, label in zip(found, labels, strict=True)
    ]
    female = [sex == "F" for sex in found]
    male = [sex == "M" for sex in found]
    first_is_female = female[0] or male[1]
    if first_is_female == (female[1] or male[0]):
        return None
    return ["female", "male"] if first_is_female else ["male", "female"]


def female_position(argument: str, labels: "pd.Index | None") -> int:
    """Sex 0 is female, unless the labels say that it is not."""
    if labels is None or len(labels) != 2 or list(labels) == [0, 1]:
        return 0
    if any(_NOT_A_GROUP.search(str(label)) for label in labels):
        raise InputError(f"{argument} has the sexes {labels.tolist()}.", "Keep only women and men.")
    if sexes := sexes_named(labels):
        return sexes.index("female")
    first, second = labels.tolist()
    warn(
        f"{argument} has the sexes {first!r} and {second!r}, and the first, {first!r}, is taken to be female. In most "
        "official codes 1 is male. Label them 'F' and 'M' to be sure."
    )
    return 0


def years_named(labels: "pd.Index") -> Floats | None:
    """The year of each label, if they all have one: 2020, "2020", "2020-25" or a date."""
    if labels.dtype.kind in "iuf":
        return np.asarray(labels, np.float64)
    found = [_YEAR.search(str(label)) for label in labels]
    return np.array([float(year[0]) for year in found if year]) if all(found) else None


def meanings(role: str, labels: "pd.Index") -> Sequence[Hashable]:
    """What the labels stand for, so that "0-4" is the age 0, and "Women" is "F"."""
    if role == "age" and (ages := first_ages(labels)) is not None:
        return ages.tolist()  # type: ignore[no-any-return]
    if role == "sex" and (sexes := sexes_named(labels)):
        return sexes
    return [code(label) for label in labels]


def code(label: Hashable) -> Hashable:
    """A reader makes the code "01001" into the number 1001 down the side of a table, and leaves it along the top."""
    if isinstance(label, str):
        return int(label) if label.isascii() and label.isdecimal() and len(label) < 19 else label
    return label


def nearly(label: Hashable) -> Hashable:
    """The same for labels that differ only in case, spacing, leading zeros, or the X that R puts before a number."""
    text = re.sub(r"^x(?=\d+$)|(?<=\d)\.0$", "", str(label).strip().casefold())
    return code(re.sub(r"[\W_]+", "", text) or text)


def near_match(labels: Sequence[Hashable], others: Sequence[Hashable]) -> str:
    """A sentence on the first label that is nearly one of the others, if any is."""
    by_likeness = {nearly(other): other for other in others}
    for label in labels:
        if nearly(label) in by_likeness:
            return f"{label!r} is nearly {by_likeness[nearly(label)]!r}: write them alike."
    return ""
