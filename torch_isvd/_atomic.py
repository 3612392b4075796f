"""Writing a file so that a failure leaves the old one as it was."""

import contextlib
import os
import secrets
import stat
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A temporary sibling to write to, which replaces `path` once the block succeeds.

    Entering the block finds whatever would stop the writing, so enter it before long work. A file
    that is replaced keeps its permissions, and a link is written through.
    """
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {target.parent} does not exist")
    old = _existing_file(path)
    temporary = target.with_name(f".{secrets.token_hex(8)}{target.suffix}")
    try:  # Until it has the old file's permissions, the new one is private.
        temporary.touch(0o600 if old else 0o666, exist_ok=False)
    except OSError as error:
        raise type(error)(f"cannot write {path}: {error.strerror}") from None
    try:
        # Read now, because some writers swap in a file that only its owner can read.
        mode = stat.S_IMODE((old or temporary.stat()).st_mode)
        yield temporary
        with temporary.open("rb+") as file:
            if old and not _take_owner(temporary, old):
                mode &= ~stat.S_IRWXG  # They were granted to another group.
            temporary.chmod(mode)
            os.fsync(file.fileno())
        temporary.replace(target)
        _sync_folder(target.parent)
    finally:
        temporary.unlink(missing_ok=True)


def refuse_overwrite(output: Path, *inputs: Path | None) -> None:
    """Raise if writing `output` would replace one of `inputs`, through a link too."""
    for source in filter(None, inputs):
        if output.exists() and source.exists() and output.samefile(source):
            raise ValueError(f"{output} is part of the input; choose another output")


def _existing_file(path: str | os.PathLike[str]) -> os.stat_result | None:
    """The status of the regular file at `path`, or `None` if nothing is there."""
    try:
        status = os.stat(path)
    except FileNotFoundError:
        return None
    if stat.S_ISDIR(status.st_mode):
        raise IsADirectoryError(f"cannot write {path}: it is a folder")
    if not stat.S_ISREG(status.st_mode):
        raise ValueError(f"cannot write {path}: it is a device, pipe or socket, not a regular file")
    return status


def _take_owner(path: Path, old: os.stat_result) -> bool:
    """Copy the owner and group as far as is allowed. Returns whether the group is the old one."""
    if hasattr(os, "chown"):
        for owner in (-1, old.st_uid):  # The group alone first: only root may change the owner.
            with contextlib.suppress(OSError):
                os.chown(path, owner, old.st_gid)
    return path.stat().st_gid == old.st_gid


def _sync_folder(folder: Path) -> None:
    """Make a renaming survive a power cut. Windows and some network drives cannot."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
