import pytest

import icpolars as ic


@pytest.fixture
def read(tmp_path):
    """`ic.read` of a file with the given text or bytes."""

    def read_content(content, name="table.csv", **options):
        path = tmp_path / name
        path.unlink(missing_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return ic.read(path, **options)

    return read_content


@pytest.fixture
def small_head(monkeypatch):
    """Makes a file of a few hundred bytes take the way of a large one."""
    monkeypatch.setattr("icpolars.files.delimited._HEAD_BYTES", 400)
    monkeypatch.setattr("icpolars.files.regular._BLOCK_BYTES", 560)
    monkeypatch.setattr("icpolars.files.quick_dates._MANY_ROWS", 1)
