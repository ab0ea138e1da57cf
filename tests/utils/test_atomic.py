import errno
import os
import stat

import pytest

from mufasa_torch.utils import atomic
from mufasa_torch.utils.atomic import write_atomically


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "results.json"
    path.write_bytes(b"old")
    return path


def refuse_renames(monkeypatch, count):
    replace, refusals = os.replace, iter(range(count))

    def busy(source, target):
        if next(refusals, None) is not None:
            raise PermissionError(errno.EACCES, "The file is in use", str(source))
        replace(source, target)

    monkeypatch.setattr(os, "replace", busy)


def test_a_refusal_that_passes_is_waited_out(path, monkeypatch):
    refuse_renames(monkeypatch, 3)
    write_atomically(path, b"new")
    assert path.read_bytes() == b"new"
    assert list(path.parent.iterdir()) == [path]


def test_a_refusal_that_stays_names_the_file_and_leaves_it(path, monkeypatch):
    refuse_renames(monkeypatch, 99)
    monkeypatch.setattr(atomic, "RETRY_PAUSES", (0, 0))
    with pytest.raises(PermissionError, match=r"in use: .*results\.json'$"):
        write_atomically(path, b"new")
    assert path.read_bytes() == b"old"
    assert list(path.parent.iterdir()) == [path]


def test_a_missing_folder_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"no folder .*absent"):
        write_atomically(tmp_path / "absent" / "results.json", b"new")


@pytest.mark.skipif(os.name == "nt", reason="links and modes are POSIX's")
def test_a_link_and_the_permissions_are_kept(path):
    link = path.with_name("link.json")
    link.symlink_to(path)
    path.chmod(0o640)
    write_atomically(link, b"new")
    assert link.is_symlink() and path.read_bytes() == b"new"
    assert stat.S_IMODE(path.stat().st_mode) == 0o640
