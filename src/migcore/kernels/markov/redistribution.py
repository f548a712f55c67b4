"""One step of a population that is drawn to where people already are."""

from migcore.kernels.flows.sweeps import Seed, sweep
from migcore.kernels.options import TINY, Floats, kernel

_LEAST_REACH = 1e-200  # Dividing a population by more than this cannot overflow.


@kernel
def redistribute(residents: Floats, leave: Floats, field: Seed, draw: Floats, work: Floats, out: Floats) -> None:
    """Advance `residents` (zone, duration) by a step, and fill `out` with each zone's new total.

    ``leave[i, d]`` of them go, to each j in proportion to ``field[i, j] * draw[j] * residents[j].sum()``, and start
    there at duration 0. The last duration is open. Those whom no zone draws stay. `work` is (4, zone).
    """
    zones, durations = residents.shape
    pull = work[0]
    leavers = work[1]
    reach = work[2]
    arrivals = work[3]
    for i in range(zones):
        people = going = 0.0
        for d in range(durations):
            people += residents[i, d]
            going += residents[i, d] * leave[i, d]
        pull[i] = draw[i] * people if draw[i] * people > TINY else 0.0
        leavers[i] = going

    stranded = True
    while stranded:
        sweep(field, 0, zones, pull, leavers, True, reach, arrivals)
        stranded = False
        for i in range(zones):
            if leavers[i] > 0 and reach[i] < _LEAST_REACH:
                leavers[i] = 0.0
                stranded = True

    for i in range(zones):
        older = total = arrivals[i] * pull[i]
        for d in range(durations):
            staying = residents[i, d] * (1 - leave[i, d]) if leavers[i] > 0 else residents[i, d]
            residents[i, d] = older if older > TINY else 0.0
            older = staying
            total += staying
        residents[i, durations - 1] += older if older > TINY else 0.0
        out[i] = total
