"""The ten regions of Stillwell (1980), as labelled pandas objects."""

from tests.sources import published

REGIONS = ["N", "NW", "YH", "EM", "WM", "EA", "SE", "SW", "W", "S"]


def by_region(name, sure=False):
    """A table keyed by region and one other column. With `sure`, the cells that fail a check are NaN."""
    return published(f"stillwell1980_{name}", sure).unstack().reindex(REGIONS)


def matrix(name, *keys):
    cells = published(f"stillwell1980_{name}")
    return (cells.loc[keys] if keys else cells).unstack().reindex(index=REGIONS, columns=REGIONS).fillna(0.0)


def totals(period):
    """Table 20: out and in, for non-contiguous and for contiguous pairs."""
    table = published("stillwell1980_table20_contiguity_totals")[period].unstack().reindex(REGIONS)
    return (table[[f"{way}_non_contiguous", f"{way}_contiguous"]].T.reset_index(drop=True) for way in ("out", "in"))
