"""Replacing a file."""

import os
import stat

import pytest

from torch_isvd._support.atomic import atomic_folder, atomic_path

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions and pipes")


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_permissions_and_links_are_kept(mode, tmp_path):
    (path := tmp_path / ("long" * 63)).touch()
    path.chmod(mode)
    (link := tmp_path / "link").symlink_to(path)
    with atomic_path(link) as temporary:
        assert stat.S_IMODE(temporary.stat().st_mode) == 0o600
        temporary.write_text("new")
    assert (stat.S_IMODE(path.stat().st_mode), path.read_text()) == (mode, "new")
    assert link.is_symlink()


def test_file_is_synced_before_it_is_renamed_and_its_folder_after(tmp_path, monkeypatch):
    path, synced = tmp_path / "a", []
    monkeypatch.setattr(os, "fsync", lambda fd: synced.append((os.fstat(fd).st_ino, path.exists())))
    with atomic_path(path) as temporary:
        temporary.write_text("new")
    assert synced == [(path.stat().st_ino, False), (tmp_path.stat().st_ino, True)]


def test_folder_keeps_its_permissions_and_is_synced(tmp_path, monkeypatch):
    path, synced = tmp_path / "model", set()
    path.mkdir()
    path.chmod(0o710)
    (usual := tmp_path / "usual").touch()
    monkeypatch.setattr(os, "fsync", lambda fd: synced.add(os.fstat(fd).st_ino))
    with atomic_folder(path) as temporary:
        (temporary / "weights").touch(0o600)  # As safetensors leaves it.
    assert stat.S_IMODE(path.stat().st_mode) == 0o710
    assert (path / "weights").stat().st_mode == usual.stat().st_mode
    assert synced == {x.stat().st_ino for x in (path / "weights", path, tmp_path)}


def test_failure_leaves_the_old_file_alone(tmp_path):
    (path := tmp_path / "a").write_text("old")
    with pytest.raises(ZeroDivisionError), atomic_path(path) as temporary:
        temporary.write_text("new") / 0
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_special_file_is_never_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with pytest.raises(ValueError, match="not a regular file"), atomic_path(pipe):
        pass
    assert pipe.is_fifo()
