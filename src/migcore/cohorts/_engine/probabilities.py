"""A step's rates as plain probabilities, with all its multipliers worked in.

Whole people are drawn from these, and a host of the C library is given them. They are measured and not derived, so
that no formula of the step stands twice: the engine takes one person of each cohort through the step with no
immigrants, and then the immigrants with nobody else.
"""

from dataclasses import dataclass, replace

import numpy as np

from migcore._arrays.checks import safe_divide
from migcore.cohorts._engine.engine import Engine, Ledger, Step
from migcore.cohorts._engine.rates import Immigrants, Inputs, Multipliers, StepRates
from migcore.cohorts._engine.sinks import take_one_step
from migcore.kernels.options import Floats


@dataclass(frozen=True, repr=False, eq=False)
class StepProbabilities:
    """Each array is (class, cohort, zone), and the shares have the stream in front.

    `emigrating` is among the survivors, and `leaving`, for another zone, among those of them who do not emigrate.
    Leavers go where `rates.migration` sends them, with further `weights` (class, zone) on the destinations.
    """

    rates: StepRates
    fertility: Floats
    dying: Floats
    emigrating: Floats
    leaving: Floats
    weights: Floats
    immigrants: Immigrants
    arrival_shares: Floats
    departure_shares: Floats


def measure_probabilities(
    engine: Engine, shape: tuple[int, ...], rates: StepRates, multipliers: Multipliers
) -> StepProbabilities:
    def take(people: Floats, fertility: Floats, own: Multipliers) -> Step:
        inputs = Inputs(range(1), replace(rates, fertility=fertility, transitions=None), replace(own, fertility=None))
        return take_one_step(engine, np.array([people, people]), inputs, Ledger.BY_COHORT)

    # The open group is left empty, so that the last cohort is one person too. Any fertility will do for the newborn.
    one_each = np.ones(shape)
    one_each[:, -1] = 0
    any_fertility = np.ones(shape[1:])
    any_fertility[0] = 0
    residents = take(one_each, any_fertility, replace(multipliers, immigration=np.zeros((1, 1, 1, 1))))
    newcomers = take(np.zeros(shape), np.zeros(shape[1:]), multipliers)

    at_start = np.ones(shape)
    at_start[:, 0] = residents.entry("births")[:, 0]
    survivors = at_start - residents.entry("deaths")
    emigrants = residents.by_stream("out").sum(axis=0)
    immigrants = Immigrants(
        stayed=np.maximum(newcomers.end - newcomers.entry("onward_in"), 0),
        died=newcomers.entry("deaths"),
        emigrated=newcomers.by_stream("out").sum(axis=0),
        moved_out=newcomers.entry("onward_out"),
        moved_in=newcomers.entry("onward_in"),
    )
    fertility = rates.for_kernel.fertility * (1.0 if multipliers.fertility is None else multipliers.fertility)
    return StepProbabilities(
        rates=rates,
        fertility=np.broadcast_to(fertility[0], shape),
        dying=np.minimum(safe_divide(residents.entry("deaths"), at_start), 1),
        emigrating=np.minimum(safe_divide(emigrants, survivors), 1),
        leaving=np.minimum(safe_divide(residents.entry("internal_out"), survivors - emigrants), 1),
        weights=np.broadcast_to(multipliers.on_destinations(shape[2]), (shape[0], shape[2])),
        immigrants=immigrants,
        arrival_shares=_shares(newcomers.by_stream("in")),
        departure_shares=_shares(residents.by_stream("out") + newcomers.by_stream("out")),
    )


def _shares(by_stream: Floats) -> Floats:
    """Where there is nobody, the first stream has the whole share."""
    shares = safe_divide(by_stream, by_stream.sum(axis=0))
    shares[0] = np.maximum(1 - shares[1:].sum(axis=0), 0)
    return shares
