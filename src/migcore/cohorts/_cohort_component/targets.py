"""Meeting each zone's target through migration, by raising its moves in and lowering its moves out, or the reverse."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from migcore._arrays.axes import Axes
from migcore._arrays.checks import number
from migcore.errors import InfeasibleError
from migcore.kernels.arithmetic.anderson import SEEN, accelerate, new_history
from migcore.kernels.options import Floats

TOLERANCE = 1e-10
ROUNDS = 200
_STRONGEST = 12.0
_LONGEST_STEP = 1.5


class Outcome(NamedTuple):
    """By zone, at the end of one attempt at a step."""

    total: Floats
    arrivals: Floats
    departures: Floats


def meet_targets(
    axes: Axes, attempt: Callable[[Floats], Outcome], targets: Floats, start: Floats, when: str, what: str = "targets"
) -> Floats:
    """Find efforts x, which multiply a zone's hazards of moving in by exp(x) and out by exp(-x).

    `attempt` takes the step with some efforts. Each zone is solved as if alone, and Anderson's method then allows for
    their drawing on one another.
    """
    chosen = ~np.isnan(targets)
    efforts = np.where(chosen, start, 0.0)
    wanted = targets[chosen]
    history = new_history(len(wanted))
    longest_before = np.inf
    for _ in range(ROUNDS):
        outcome = attempt(efforts)
        total = outcome.total[chosen]
        gaps = (wanted - total) / np.maximum(wanted, 1)
        if np.abs(gaps).max() <= TOLERANCE:
            return efforts
        change = _change_if_alone(wanted, total, outcome.arrivals[chosen], outcome.departures[chosen])
        longest = np.abs(change).max()
        if longest >= longest_before:
            history.state[SEEN] = 0
        longest_before = longest
        trial = efforts[chosen]
        accelerate(history, trial, change, np.ones(len(trial)), 0.0)  # There is no objective to guard it.
        leap = np.clip(trial - efforts[chosen], -_LONGEST_STEP, _LONGEST_STEP)
        efforts[chosen] = np.clip(efforts[chosen] + leap, -_STRONGEST, _STRONGEST)

    worst = int(np.abs(gaps).argmax())
    zone = axes.place(["zone"], (int(np.flatnonzero(chosen)[worst]),))
    reason = "With a target for every zone, nobody is left to draw on." if chosen.all() else "It needs flows to scale."
    raise InfeasibleError(
        f"{what} is {number(wanted[worst])} {when} at {zone}, and migration can bring it only to {total[worst]:,.8g}. "
        f"{reason}"
    )


def _change_if_alone(wanted: Floats, total: Floats, arrivals: Floats, departures: Floats) -> Floats:
    """The x for which ``arrivals * exp(x) - departures * exp(-x)`` is the net migration that is needed."""
    net = arrivals - departures + wanted - total
    arrivals = arrivals + 1e-30
    departures = departures + 1e-30
    change = np.arcsinh(net / (2 * np.sqrt(arrivals * departures))) + np.log(departures / arrivals) / 2
    return np.asarray(np.clip(change, -_LONGEST_STEP, _LONGEST_STEP))
