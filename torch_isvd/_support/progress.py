"""A progress bar that shows only on long work that somebody is watching."""

import sys
from collections.abc import Iterable
from typing import TypeVar

from tqdm import tqdm

Item = TypeVar("Item")

_QUIET_SECONDS = 2.0


def progress(items: Iterable[Item], description: str) -> Iterable[Item]:
    """Iterate over `items`, with a bar at a terminal or in a notebook."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not watched:
        return items
    return tqdm(items, desc=description, delay=_QUIET_SECONDS, leave=False)
