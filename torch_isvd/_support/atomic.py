"""Writing a file or a folder so that a failure leaves the old one as it was."""

import contextlib
import os
import secrets
import shutil
import stat
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A temporary sibling to write to, which replaces `path` once the block succeeds.

    Entering the block finds whatever would stop the writing, so enter it before long work. A file
    that is replaced keeps its permissions, and a link is written through.
    """
    target, old = _target(path), _existing_file(path)
    temporary = target.with_name(f".{secrets.token_hex(8)}{target.suffix}")
    with _failure_named(path):  # Until it has the old file's permissions, the new one is private.
        temporary.touch(0o600 if old else 0o666, exist_ok=False)
    try:
        # Read now, because some writers swap in a file that only its owner can read.
        mode = stat.S_IMODE((old or temporary.stat()).st_mode)
        yield temporary
        _sync_file(temporary)
        _replace(target, temporary, old, mode)
    finally:
        temporary.unlink(missing_ok=True)


@contextlib.contextmanager
def atomic_folder(path: Path) -> Iterator[Path]:
    """As `atomic_path`, for a folder that does not exist yet or is empty."""
    target = _target(path)
    old = target.stat() if target.exists() else None
    if old and (not target.is_dir() or any(target.iterdir())):
        raise FileExistsError(f"{path} exists and is not an empty folder; choose another output")
    temporary = target.with_name(f".{secrets.token_hex(8)}")
    with _failure_named(path):
        temporary.mkdir()
    try:
        usual = stat.S_IMODE(temporary.stat().st_mode)  # What the umask allows.
        if old:
            temporary.chmod(0o700)
        yield temporary
        for folder, _, names in os.walk(temporary):
            for name in names:
                Path(folder, name).chmod(usual & 0o666)
                _sync_file(Path(folder, name))
            _sync_folder(Path(folder))
        _replace(target, temporary, old, stat.S_IMODE(old.st_mode) if old else usual)
    finally:
        shutil.rmtree(temporary, ignore_errors=True)


@contextlib.contextmanager
def new_folder(path: Path) -> Iterator[None]:
    """Make the folder `path` if it is missing, and remove it again if the block leaves it empty."""
    is_new = not path.exists()
    with _failure_named(path):
        _target(path).mkdir(exist_ok=True)
    try:
        yield
    finally:
        if is_new and not any(path.iterdir()):
            _target(path).rmdir()


def refuse_overwrite(output: Path, *inputs: Path | None) -> None:
    """Raise if writing `output` would replace one of `inputs`, through a link too."""
    for source in filter(None, inputs):
        if output.exists() and source.exists() and output.samefile(source):
            raise ValueError(f"{output} is part of the input; choose another output")


def _target(path: str | os.PathLike[str]) -> Path:
    """Where `path` leads, through any links."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {target.parent} does not exist")
    return target


@contextlib.contextmanager
def _failure_named(path: str | os.PathLike[str]) -> Iterator[None]:
    """Name `path` in an error, and not its temporary sibling."""
    try:
        yield
    except OSError as error:
        raise type(error)(f"cannot write {path}: {error.strerror}") from None


def _replace(target: Path, temporary: Path, old: os.stat_result | None, mode: int) -> None:
    if old and not _take_owner(temporary, old):
        mode &= ~stat.S_IRWXG  # The group's permissions were meant for another group.
    temporary.chmod(mode)
    temporary.replace(target)
    _sync_folder(target.parent)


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


def _sync_file(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def _sync_folder(folder: Path) -> None:
    """Make a renaming survive a power cut. Windows and some network drives cannot."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
