import pytest

from mufasa_torch.io.columns import Number
from mufasa_torch.io.table import read_table

XY = {"x": Number(), "y": Number()}


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def read(content, kinds=XY, **options):
        (tmp_path / "t").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table("t", kinds, **options).columns

    return read
