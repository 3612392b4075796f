"""Identifies the C sources. setup.py runs this file too, so it imports nothing of the package."""

import hashlib
from pathlib import Path


def source_digest() -> int:
    """A 64-bit hash of the names and contents of the C files."""
    digest = hashlib.sha256()
    for path in sorted((Path(__file__).parent / "c").glob("*.[ch]")):
        digest.update(path.name.encode() + b"\0" + path.read_bytes() + b"\0")
    return int.from_bytes(digest.digest()[:8])
