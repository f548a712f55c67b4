import sys

import pytest

from migcore.cli import main


@pytest.fixture
def command(monkeypatch, capsys, tmp_path):
    """Run migcore in an empty folder. Return its exit status, output and errors."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "100")
    monkeypatch.delenv("FORCE_COLOR", raising=False)

    def call(line):
        monkeypatch.setattr(sys, "argv", ["migcore", *line.split()])
        with pytest.raises(SystemExit) as stopped:
            main()
        return stopped.value.code, *capsys.readouterr()

    return call
