"""How far a study is projected, and whether its result has every year."""

from dataclasses import dataclass

from migcore._arrays.checks import whole_number
from migcore.errors import InputError, option
from migcore.study._tables._population import Base

_LONGEST = 10_000


@dataclass(frozen=True)
class Horizon:
    """As the caller gave it: so many `years`, or up `to` a year."""

    years: int | None
    to: int | None
    annual: bool

    @classmethod
    def of(cls, years: object, to: object, annual: bool = False) -> "Horizon":
        if years is None and to is None:
            raise InputError("How far to project is not given.", f"Give {option('to')} or {option('years')}.")
        if to is None:
            return cls(whole_number("years", years, least=1, most=_LONGEST), None, annual)
        if years is not None:
            raise InputError(f"{option('to')} and {option('years')} say the same thing.", "Keep one.")
        return cls(None, whole_number("to", to, least=0), annual)

    def steps(self, base: Base) -> int:
        steps, spare = divmod(self._span(base), base.age_width)
        if spare and self.to is None and not self.annual:
            raise InputError(
                f"years is {self.years}, but a step is {base.age_width} years, the width of the age groups.",
                f"Use a multiple of it, such as {(steps + 1) * base.age_width}, or {option('annual', True)}.",
            )
        return steps + bool(spare)

    def every_year(self, base: Base) -> int | None:
        """How many years the result has after the base year, or None if it has just the ends of the steps."""
        span = self._span(base)
        return span if base.age_width > 1 and (self.annual or span % base.age_width) else None

    def _span(self, base: Base) -> int:
        if self.years is not None:
            return self.years
        assert self.to is not None
        if not 0 < self.to - base.year <= _LONGEST:
            raise InputError(
                f"to is {self.to}, and the base year is {base.year}.",
                f"It must be a later year, such as {base.year + 25}. For a number of years, use {option('years')}.",
            )
        return self.to - base.year
