"""Each benchmark times migcore and a peer in the same process, and the run ends with their ratios."""

import time

import pytest

_ROUNDS_SECONDS = 3.0
_comparisons = []
_remarks = []


@pytest.fixture
def remark():
    """Add a line below the table of ratios."""
    return _remarks.append


@pytest.fixture
def compare(benchmark):
    """Time `ours` and `peer` turn about, so that a busy spell on the machine slows both."""

    def run(work, ours, peer_name, peer, target):
        peer_times = []

        def time_peer():
            start = time.perf_counter()
            peer()
            peer_times.append(time.perf_counter() - start)

        def before_round():
            # Each side is timed straight after a call of its own, so neither inherits the other's cache or threads.
            peer()
            time_peer()
            _settle(ours)

        time_peer()
        rounds = min(max(int(_ROUNDS_SECONDS / peer_times.pop()), 5), 15)
        benchmark.pedantic(ours, setup=before_round, rounds=rounds)
        if benchmark.stats:
            peer_median = sorted(peer_times)[len(peer_times) // 2]
            benchmark.extra_info.update(peer=peer_name, peer_seconds=peer_median)
            _comparisons.append((work, benchmark.stats["median"], peer_name, peer_median, target))

    return run


def _settle(function):
    """OpenBLAS's threads spin for about 0.1 s after a call, which would take a core from whatever came next."""
    start = time.perf_counter()
    while time.perf_counter() - start < 0.15:
        function()


def pytest_terminal_summary(terminalreporter):
    if _comparisons:
        terminalreporter.section("median times, side by side")
        terminalreporter.line("| Work | migcore | Peer | Peer's time | Ratio | Target |\n|---|---|---|---|---|---|")
    for work, ours, name, peer, target in _comparisons:
        verdict = f"{target}{'' if peer / ours >= target else ' (MISSED)'}" if target else ""
        times = f"{ours * 1e3:,.2f} ms | {name} | {peer * 1e3:,.1f} ms"
        terminalreporter.line(f"| {work} | {times} | {peer / ours:.3g} | {verdict} |")
    for remark in _remarks:
        terminalreporter.line(f"\n{remark}")
