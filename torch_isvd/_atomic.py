"""Writing a file so that a failure leaves the old one as it was."""

import contextlib
import os
import secrets
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A temporary sibling to write to, which replaces `path` once the block succeeds."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {target.parent} does not exist")
    if target.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder")
    temporary = target.with_name(f".{secrets.token_hex(4)}-{target.name}")
    try:
        temporary.touch()
        mode = temporary.stat().st_mode  # Some writers swap in a file that only its owner can read.
        yield temporary
        temporary.chmod(mode)
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def refuse_overwrite(output: Path, *inputs: Path | None) -> None:
    """Raise if writing `output` would replace one of `inputs`, through a link too."""
    for source in filter(None, inputs):
        if output.exists() and source.exists() and output.samefile(source):
            raise ValueError(f"{output} is part of the input; choose another output")
