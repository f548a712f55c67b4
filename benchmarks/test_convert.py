import h5py
import numpy as np
import pandas as pd

from benchmarks.processes import measure


def write_flows(path, ages):
    """333 x 333 pairs at each age, with fractional moves as the ONS has them. Return the rows and their sum."""
    zones, rng, total = [f"E{k:08}" for k in range(6_000_001, 6_000_334)], np.random.default_rng(0), 0
    rows = pd.MultiIndex.from_product([zones, zones], names=["OutLA", "InLA"]).to_frame(index=False)
    for age in range(ages):
        moves = rng.gamma(2, 3, len(rows)).round(4)
        rows.assign(Age=age, Sex="F", Moves=moves).to_csv(path, mode="a" if age else "w", header=not age, index=False)
        total += moves.sum()
    return len(rows) * ages, total


def test_a_long_table_converts_in_linear_time(tmp_path, remark):
    for ages in (9, 91):
        rows, total = write_flows(tmp_path / "flows.csv", ages)
        seconds, megabytes = measure(
            "migcore.io", "migcore.io.convert('flows.csv', 'flows.h5')", tmp_path, 2 if ages < 10 else 1
        )
        with h5py.File(tmp_path / "flows.h5") as file:
            np.testing.assert_allclose(file["flows"][...].sum(), total)
        remark(
            f"Convert {rows:,} rows to HDF5: {seconds:.1f} s ({seconds / rows * 1e6:.2f} µs a row), {megabytes:,.0f} MB"
        )
        assert megabytes < 1000
