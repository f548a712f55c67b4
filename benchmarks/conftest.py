"""Gathers what the benchmarks measure, and ends the run with it."""

import pytest

from benchmarks import publish

_rows, _waits, _remarks, _curves = [], [], [], {}


def pytest_addoption(parser):
    parser.addoption("--write-docs", action="store_true", help="put the tables and the plot in the manual")


@pytest.fixture
def rows():
    return _rows


@pytest.fixture
def waits():
    return _waits


@pytest.fixture
def curves():
    return _curves


@pytest.fixture
def remark():
    """Add a line about work that has no peer."""
    return _remarks.append


def pytest_terminal_summary(terminalreporter, config):
    if _rows:
        terminalreporter.section("median times, side by side")
        terminalreporter.line(publish.table(_rows))
    if _waits:
        terminalreporter.line(publish.table_of_waits(_waits))
    for remark in _remarks:
        terminalreporter.line(f"- {remark}")
    if config.getoption("--write-docs"):
        publish.write_docs(_rows, _waits, _remarks, _curves)
