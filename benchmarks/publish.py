"""The results as a table and a plot, for the screen and for the manual."""

import re
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parents[1]
HEADLINES = "Balance 3", "`ipf`", "Calibrate", "Four", "50th power", "Project", "Fit"


@dataclass
class Row:
    work: str
    seconds: float
    megabytes: float | None
    share: float | None
    peer: str
    peer_seconds: float
    peer_megabytes: float | None

    @property
    def ratio(self):
        return self.peer_seconds / self.seconds


def _cost(seconds, megabytes):
    time = f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"
    return time if megabytes is None else f"{time}, {megabytes:,.{int(megabytes < 10)}f} MB"


def _times(ratio):
    return f"{ratio:,.0f}" if ratio > 99 else f"{ratio:.3g}"


def table(rows):
    """A line for each piece of work, beside the peer that does it fastest."""
    lines = [
        "| Work | migcore | Of the limit | Fastest peer | Its cost | Times as fast | Beside others |",
        "|---" * 7 + "|",
    ]
    for work in dict.fromkeys(row.work for row in rows):
        best, *others = sorted((row for row in rows if row.work == work), key=lambda row: row.ratio)
        cells = [
            work,
            _cost(best.seconds, best.megabytes),
            f"{best.share:.0%}" if best.share else "",
            best.peer,
            _cost(best.peer_seconds, best.peer_megabytes),
            _times(best.ratio),
            "; ".join(f"{row.peer} {_times(row.ratio)}" for row in others),
        ]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def table_of_waits(waits):
    """Each is its name, its seconds, its peak in megabytes, and the seconds in a unit."""
    lines = [f"| {work} | {_cost(seconds, peak)} | {seconds / unit:.1f} |" for work, seconds, peak, unit in waits]
    return "\n".join(["| Work | Takes | Units |", "|---|---|---|", *lines])


def headlines(rows):
    lines = ["| Work | migcore | Beside | Times as fast |", "|---|---|---|---|"]
    for work in dict.fromkeys(row.work for row in rows if row.work.startswith(HEADLINES)):
        best = min((row for row in rows if row.work == work), key=lambda row: row.ratio)
        lines.append(f"| {work} | {_cost(best.seconds, None)} | {best.peer} | {_times(best.ratio)} |")
    return "\n".join(lines)


def write_docs(rows, waits, remarks, curves):
    """Replace each part of the manual and the README for which this run has results."""
    page = ROOT / "docs/methods/performance.md"
    if rows:
        replace_part(page, "peers", table(rows))
        replace_part(ROOT / "README.md", "headlines", headlines(rows))
    if waits:
        replace_part(page, "waits", table_of_waits(waits))
    if remarks:
        replace_part(page, "alone", "\n".join(f"- {each}" for each in remarks))
    if curves:
        _plot(curves).savefig(ROOT / "docs/images/scaling.png", dpi=110)


def replace_part(page, name, part):
    text = page.read_text("utf-8")
    start, end = re.search(rf"(?s)<!-- {name} -->\n(.*?)<!-- end -->", text).span(1)
    page.write_text(f"{text[:start]}{part}\n\n{text[end:]}", "utf-8")


def _plot(curves):
    from matplotlib.figure import Figure

    figure = Figure((3 * len(curves), 3), layout="constrained")
    for ax, (work, sides) in zip(figure.subplots(1, len(curves), squeeze=False)[0], curves.items(), strict=True):
        for (name, points), colour in zip(sides.items(), ("#0072b2", "#d55e00"), strict=True):
            ax.loglog(list(points), list(points.values()), "o-", color=colour, label=name)
        ax.set_xticks(list(points), [f"{zones:,}" for zones in points])
        ax.yaxis.set_major_formatter(lambda seconds, _: _cost(seconds, None))
        ax.set(title=work.capitalize(), xlabel="Zones")
        ax.minorticks_off()
        ax.grid(color="#e3e6ea")
        ax.spines[["top", "right"]].set_visible(False)
        ax.legend(frameon=False)
    return figure
