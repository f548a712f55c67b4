"""The compiled way through a tidy file gives what Python does, or stands aside."""

import numpy as np
import pytest

from migcore import InputError
from migcore.io import read_flows
from migcore.io._formats import _plain, _text


@pytest.fixture(autouse=True)
def any_size(monkeypatch):
    monkeypatch.setattr(_plain, "LEAST_BYTES", 0)


@pytest.mark.twin
def test_beside_pythons_own_parsing(rng):
    labels = ["", "01", "1", "Môn", "NA", "a b", *map(str, range(300))]
    lines = [
        f"{rng.choice(labels)};{rng.integers(10**15)};{rng.choice(labels)};{rng.gamma(1, 50):.{rng.integers(12)}f}\n"
        for _ in range(2000)
    ]
    found = _plain.parse_plain("".join(lines), ";", 4, {0, 2}, has_points=True)
    cells = (line.split(";") for line in lines)
    assert found.to_numpy(object).tolist() == [[a, float(b), c, float(d)] for a, b, c, d in cells]


@pytest.mark.parametrize(
    "line", ["a,", "a", "", "a,1,2", "a,-1", "a,1e3", "a,1.2.3", "a,.", "a, 1", '"a",1', "a,1234567890123456"]
)
def test_what_is_not_plain_is_left(line):
    assert _plain.parse_plain(f"b,1\n{line}\nc,2\n", ",", 2, {0}, has_points=True) is None


def test_a_point_may_separate_thousands():
    assert _plain.parse_plain("b;1.234\n", ";", 2, {0}, has_points=False) is None


def test_too_many_labels_are_left(monkeypatch):
    monkeypatch.setattr(_plain, "_MOST_LABELS", 4)
    assert _plain.parse_plain("".join(f"{k},1\n" for k in range(9)), ",", 2, {0}, has_points=True) is None


def test_a_file_in_plain_blocks_and_others_keeps_its_lines(read, monkeypatch):
    monkeypatch.setattr(_text, "_BLOCK_BYTES", 64)
    rows = [f"z{i}x,z{j}x,{7 * i + j * j + 1}\n" for i in range(9) for j in range(9)]
    assert np.array_equal(
        read("origin,destination,flow\n" + "".join(rows), read_flows),
        np.add.outer(7 * np.arange(9), np.arange(9) ** 2) + 1,
    )
    rows[60] = "z6x,z6x,many\n"
    with pytest.raises(InputError, match="line 62: flow is 'many'"):
        read("origin,destination,flow\n" + "".join(rows), read_flows)
