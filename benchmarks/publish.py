"""The results as a table and a plot, for the screen and for the manual."""

import re
from dataclasses import dataclass
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"


@dataclass
class Row:
    work: str
    seconds: float
    megabytes: float | None
    share: float | None
    peer: str
    peer_seconds: float
    peer_megabytes: float | None
    target: float | None


def _cost(seconds, megabytes):
    time = f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"
    return time if megabytes is None else f"{time}, {megabytes:,.{int(megabytes < 10)}f} MB"


def table(rows):
    lines = ["| Work | migcore | Of the limit | Peer | Its cost | Times as fast | Aim |", "|---" * 7 + "|"]
    for row in sorted(rows, key=lambda row: [each.work for each in rows].index(row.work)):
        ratio = row.peer_seconds / row.seconds
        cells = [
            row.work,
            _cost(row.seconds, row.megabytes),
            f"{row.share:.0%}" if row.share else "",
            row.peer,
            _cost(row.peer_seconds, row.peer_megabytes),
            f"{ratio:,.0f}" if ratio > 99 else f"{ratio:.3g}",
            f"{row.target}{', missed' * (ratio < row.target)}" if row.target else "",
        ]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def write_docs(rows, remarks, curves):
    """Replace each part of the page for which this run has results."""
    page = DOCS / "performance.md"
    text = page.read_text("utf-8")
    for name, part in {"peers": rows and table(rows), "alone": "\n".join(f"- {each}" for each in remarks)}.items():
        if part:
            start, end = re.search(rf"(?s)<!-- {name} -->\n(.*?)<!-- end -->", text).span(1)
            text = f"{text[:start]}{part}\n{text[end:]}"
    page.write_text(text, "utf-8")
    if curves:
        _plot(curves).savefig(DOCS / "scaling.png", dpi=110)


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
