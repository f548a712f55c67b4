import pytest

from migcore import io


@pytest.fixture
def read(tmp_path):
    """Save some text or bytes, and read them."""

    def call(content, reader=io.read_flows, name="table.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return reader(tmp_path / name, **options)

    return call
