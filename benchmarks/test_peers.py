"""Every case beside each of its peers."""

import statistics
import tracemalloc

import pytest

from benchmarks.cases import CASES
from benchmarks.peers import PEERS
from benchmarks.publish import Row
from benchmarks.timing import settle, timed

_SECONDS, _SLOW, _MOST_ROUNDS = 4.0, 1.0, 21


def answer_and_peak(work):
    """The most megabytes that Python, NumPy and Numba held at once, beyond the inputs."""
    tracemalloc.start()
    try:
        return work(), tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("key", "name", "prepare"), PEERS, ids=[f"{p[0]}: {p[2].__name__}" for p in PEERS])
def test_beside_a_peer(benchmark, rows, key, name, prepare):
    case = CASES[key]()
    theirs = prepare(case)
    our_seconds, their_seconds = min(timed(case.ours), timed(case.ours)), timed(theirs)
    (ours, our_peak), (answer, their_peak) = answer_and_peak(case.ours), answer_and_peak(theirs)
    case.check(ours, answer)
    del ours, answer
    their_times = []

    def their_turn():
        """The two take turns, so a busy spell slows both. A quick one is timed straight after calls of its own."""
        if their_seconds < _SLOW:
            settle(theirs)
        their_times.append(timed(theirs))
        if our_seconds < _SLOW:
            settle(case.ours)

    rounds = min(max(int(_SECONDS / their_seconds), 7 if their_seconds < 2 * _SLOW else 3), _MOST_ROUNDS)
    benchmark.pedantic(case.ours, setup=their_turn, rounds=rounds)
    if benchmark.stats:
        seconds, peaks = benchmark.stats["median"], (None, None) if key == "start" else (our_peak, their_peak)
        share = case.limit and case.limit() / seconds
        rows.append(Row(case.title, seconds, peaks[0], share, name, statistics.median(their_times), peaks[1]))
        benchmark.extra_info.update(vars(rows[-1]))
