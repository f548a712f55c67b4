"""Which zones are sums of others, whatever they are called. The work grows about linearly with the zones."""

import bisect
import itertools
import math
import re
from collections.abc import Callable, Iterator, Sequence
from functools import cache

import numpy as np

from migcore.io._totals._evidence import CONVINCING, NEAR, NO_MATCH, Figures
from migcore.kernels.options import Flags, Floats

# Digits of evidence. A search through n zones needs the logarithm of n more.
_SUSPICIOUS = 1.0
_SURE = 4.0
_MOST_LEVELS = 6
_MOST_UNKNOWNS = 100  # In the search for strays,
_MOST_TRIED = 12  # which goes on only if one of so many large zones is one.

Families = dict[int, list[int]]
"""The parts of each total, with the lowest totals first."""


class Hierarchy:
    """A zone's `height` is 0 unless it is a total. Zones that only look like totals are `doubtful`.

    `mismatched` zones are totals by their codes, but not by their figures. `strays` are totals that belong to no level.
    """

    def __init__(self, labels: Sequence[str], figures: Floats, all_figures: Floats) -> None:
        """`figures` (zone, feature) are those of the years that are most complete."""
        self._labels = labels
        self._figures = Figures(figures)
        self._evidence_of_run = cache(self._figures.evidence)  # The search for runs meets each several times.
        self.height = np.zeros(len(labels), np.int64)
        self._height_above = np.full(len(labels), np.inf)
        self.doubtful: list[int] = []
        self.mismatched: list[int] = []
        self.strays: list[int] = []
        if self._find_levels():
            return
        self._find_by_code(lambda label, length: label[:length], codes_suffice=True)
        self._find_by_code(lambda label, length: label[:length].ljust(len(label), "0"), codes_suffice=False)
        self._find_runs()
        self._find_strays(Figures(all_figures))
        self._find_levels()
        self._suspect_the_largest()

    def level(self, number: int) -> Flags:
        """The zones that hold everybody once, from 0 for the lowest."""
        chosen = (self.height <= number) & (number < self._height_above)
        chosen[self.strays] = False
        return chosen

    @property
    def is_in_no_total(self) -> Flags:
        return np.asarray(np.isinf(self._height_above))

    @property
    def _tops(self) -> list[int]:
        return [zone for zone in np.flatnonzero(np.isinf(self._height_above)).tolist() if zone not in self.strays]

    def _place(self, totals: Sequence[int], parts: Sequence[int]) -> None:
        height = self.height[list(parts)].max() + 1
        self.height[list(totals)] = height
        self._height_above[list(parts)] = height

    def _adopt(self, families: Families) -> None:
        for total, parts in families.items():
            self._place([total], parts)

    def _find_levels(self) -> bool:
        """Whole levels, each of which holds everybody."""
        for levels in self._splits():
            pairs = list(itertools.pairwise(levels))
            # A level may have one zone as the level above it does, but the lowest must have several.
            is_flat = any(1 < len(parts) < 1.5 * len(totals) for parts, totals in pairs) or len(levels[0]) < 2
            if is_flat or any(self.height[totals].any() for _, totals in pairs):
                continue
            evidence = sum(self._figures.evidence(totals, parts) for parts, totals in pairs)
            if evidence == NO_MATCH:
                continue
            is_grand_total = (
                len(levels[-1]) == 1 and len(levels[0]) > 2 and self._figures.is_exact(levels[-1], levels[0])
            )
            has_several = np.count_nonzero(self._figures.values[levels[-1][0]]) > 1
            needed = CONVINCING if len(levels[-1]) == 1 else _SURE
            if evidence >= needed or (is_grand_total and (has_several or evidence >= _SUSPICIOUS)):
                for parts, totals in pairs:
                    self._place(totals, parts)
                self.doubtful = []
                return True
            if is_grand_total or evidence >= needed - CONVINCING + _SUSPICIOUS:
                self.doubtful = levels[-1]
        return False

    def _splits(self) -> Iterator[list[list[int]]]:
        """Ways to cut the zones into sets of equal size, lowest level first: by order, by size or by kind of code."""
        sizes = self._figures.sizes
        tops = [zone for zone in self._tops if sizes[zone] > 0]
        if len(tops) < 3:
            return
        by_size = sorted(tops, key=lambda zone: -sizes[zone])
        by_kind = sorted(tops, key=lambda zone: (len(self._labels[zone]), re.sub(r"\d+$", "", self._labels[zone])))
        # Four levels can also be cut into two sets of equal size, so the most levels are tried first.
        for count, order in itertools.product(range(_MOST_LEVELS, 1, -1), (by_size, tops, by_kind)):
            sums = sizes[order].cumsum()
            ends = [int(np.abs(sums - sums[-1] * part / count).argmin()) + 1 for part in range(1, count + 1)]
            if len(set(ends)) == count:
                cut = (order[first:last] for first, last in itertools.pairwise([0, *ends]))
                yield sorted(cut, key=len, reverse=True)

    def _find_by_code(self, shortened: Callable[[str, int], str], codes_suffice: bool) -> None:
        """Totals whose codes begin their parts', as AL0 begins AL01, or that end in zeros, as 01000 does.

        With `codes_suffice`, a scheme that holds for most zones is believed for the rest.
        """
        zone_of = {self._labels[zone]: zone for zone in self._tops}
        parts_of: Families = {}
        families: Families = {}
        mismatched = []
        evidence = covered = 0.0
        for label in sorted(zone_of, key=lambda label: (-len(label), -len(label.rstrip("0")))):
            zone = zone_of[label]
            members = [zone]
            if parts := parts_of.get(zone):
                found = self._figures.evidence([zone], parts)
                if found > NO_MATCH:
                    if len(parts) > 1:
                        evidence += max(found, _SUSPICIOUS)
                    covered += len(parts)
                elif codes_suffice and self._figures.sizes[zone]:
                    mismatched.append(zone)
                if found > NO_MATCH or codes_suffice:
                    families[zone] = parts
                else:
                    members += parts
            above = (shortened(label, length) for length in reversed(range(min(len(label), 20))))
            if total := next((code for code in above if code != label and code in zone_of), None):
                parts_of.setdefault(zone_of[total], []).extend(members)
        if evidence >= CONVINCING and covered >= len(zone_of) / 2:
            self._adopt(families)
            self.mismatched += mismatched

    def _find_runs(self) -> None:
        """Totals that come just before their parts, or just after.

        A chance match inside a run would hide its total, so the search is made with several degrees of caution.
        """
        tops = self._tops
        search = math.log10(max(len(tops), 1))
        best: Families = {}
        most = 0.0
        for order, fewest, least in itertools.product((tops[::-1], tops), (1, 2, 3), (0.0, search + CONVINCING)):
            families, evidence = self._runs(order, fewest, least)
            in_families = {*families, *itertools.chain(*families.values())}
            are_several = sum(len(parts) > 1 for parts in families.values()) > 1
            is_throughout = are_several and len(in_families) >= 0.8 * len(tops)
            if not (is_throughout and sum(evidence.values()) >= max(CONVINCING, _SUSPICIOUS * len(families))):
                alone = [total for total in families if len(families[total]) > 1]
                self.doubtful += [total for total in alone if evidence[total] >= search + CONVINCING]
                families = {total: families[total] for total in alone if evidence[total] >= search + _SURE}
            if (score := sum(evidence[total] for total in families)) > most:
                best = families
                most = score
        self._adopt(best)
        self.doubtful = [] if best else list(dict.fromkeys(self.doubtful))

    def _runs(self, order: Sequence[int], fewest: int, least: float) -> tuple[Families, dict[int, float]]:
        """Each zone is tried as the sum of the latest before it that are not parts already."""
        families: Families = {}
        evidence = {}
        waiting: list[int] = []
        sums = [0.0]
        for zone, size in zip(order, self._figures.sizes[list(order)].tolist(), strict=True):
            wanted = sums[-1] - size
            after = bisect.bisect_left(sums, wanted)
            first = after - 1 if after and wanted - sums[after - 1] < sums[after] - wanted else after
            is_near = size and abs(sums[first] - wanted) <= NEAR * size
            if is_near and len(waiting) - first >= fewest and not self.height[zone]:
                found = self._evidence_of_run((zone,), tuple(waiting[first:]))
                if found > least:
                    families[zone] = waiting[first:]
                    evidence[zone] = found
                    del waiting[first:], sums[first + 1 :]
            waiting.append(zone)
            sums.append(sums[-1] + size)
        return families, evidence

    def _find_strays(self, figures: Figures) -> None:
        """Sums of zones from anywhere, such as a union of countries. Many features are needed to tell."""
        tops = self._tops
        if not 3 < len(tops) <= _MOST_UNKNOWNS:
            return
        from scipy.optimize import nnls

        values = figures.values
        typical = figures.sizes / np.maximum(np.count_nonzero(values, axis=1), 1)
        leaves = sorted((zone for zone in tops if not self.height[zone]), key=lambda zone: typical[zone])

        def is_stray(zone: int) -> bool:
            others = [other for other in tops if other not in self.strays and typical[other] < typical[zone]]
            present = np.count_nonzero(values[others], axis=0) * (values[zone] > 0)
            known = (present > 0) & (present >= np.quantile(present, 0.75))
            if len(others) < 2 or known.sum() < 8:
                return False
            design = values[others][:, known].T / values[zone, known, None]
            weights, _ = nnls(design, np.ones(len(design)), maxiter=100 * len(others))
            parts = [other for other, weight in zip(others, weights, strict=True) if weight > 0.5]
            search = len(others) * math.log10(2) / 2
            return len(parts) > 1 and Figures(values[:, known]).evidence([zone], parts) >= _SURE + search

        if any(map(is_stray, leaves[-_MOST_TRIED:])):
            for zone in leaves:
                if is_stray(zone):
                    self.strays.append(zone)

    def _suspect_the_largest(self) -> None:
        """It may be a total of parts that are suppressed, or stand outside a hierarchy that has all the rest."""
        tops = self._tops
        sizes = self._figures.sizes[tops]
        if len(tops) < 5 or self.height[largest := tops[int(sizes.argmax())]]:
            return
        is_nearly_the_sum = 0.98 * sizes.max() < sizes.sum() - sizes.max() < 1.005 * sizes.max()
        if is_nearly_the_sum or np.count_nonzero(self.height[tops]) >= 0.8 * len(tops):
            self.doubtful.append(largest)
