"""The fingerprint by which Dask workers and checkpoints tell one state of the code from another."""

from migcore import _version


def test_it_changes_with_the_code_and_not_with_its_line_ends(tmp_path, monkeypatch):
    monkeypatch.setattr(_version, "__file__", str(tmp_path / "_version.py"))
    (tmp_path / "kernels").mkdir()

    def fingerprint(code):
        (tmp_path / "kernels/step.py").write_bytes(code)
        return _version.fingerprint.__wrapped__()

    assert fingerprint(b"rate = 1\n") == fingerprint(b"rate = 1\r\n") != fingerprint(b"rate = 2\n")
