"""Word vectors as text, as GloVe, word2vec and fastText write them.

Each line has a word and its numbers, separated by spaces. The word may be a number, a quote or `#`,
so the rules of CSV do not apply. The first line may give the counts of words and dimensions.
"""

import re
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from .cells import is_label, share_a_unit
from .table_layout import Row

_NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_COUNTS = re.compile(r"\s*([0-9]{1,18}) +([0-9]{1,18})\s*")
# A comment's mark, or a cell and its separator, as in `x;1 000 000`.
_NOT_A_WORD = re.compile(r"^#$|.[,;|]")


@dataclass(frozen=True)
class WordVectors:
    dimensions: int
    promised_words: int | None
    """From the line of counts, if the file starts with one."""
    is_certain: bool
    """False if the first lines could as well be an ordinary table with a column of labels."""

    def rows(self, path: Path, lines: Iterable[str]) -> Iterator[Row]:
        """Each word with its numbers. The line of counts, comments and blank lines are skipped."""
        filled = ((number, line) for number, line in enumerate(lines, 1) if line.strip())
        if self.promised_words is not None:
            next(filled)
        for number, line in filled:
            cells = _split(line)
            if _is_comment(cells, self.dimensions):
                continue
            if cells[0] == "#" and not self.is_certain:
                warnings.warn(
                    f"line {number} of {path} is skipped as a comment; if it is the vector of "
                    "the word '#', start the file with the counts of words and dimensions",
                    stacklevel=1,  # The rows are read several times. This shows it once.
                )
                continue
            # A word may have spaces in it. A surplus number is left for the caller to refuse.
            surplus = len(cells) - self.dimensions
            if surplus > 1 and not _NUMBER.fullmatch(cells[surplus - 1]):
                cells[:surplus] = [" ".join(cells[:surplus])]
            yield number, cells


def find_word_vectors(lines: list[str]) -> WordVectors | None:
    """Their form, if these first lines of a file, none of them blank, are word vectors."""
    if len(lines) < 2:
        return None
    counts = _COUNTS.fullmatch(lines[0])
    rows = [_split(line) for line in lines[bool(counts) :]]
    dimensions = int(counts[2]) if counts else len(rows[0]) - 1
    rows = [cells for cells in rows if not _is_comment(cells, dimensions)]
    if dimensions < 2 or not rows or not all(_is_vector(cells, dimensions) for cells in rows):
        return None
    if counts:
        return WordVectors(dimensions, int(counts[1]), is_certain=True)
    # One word above or below a column of numbers is a header or a total.
    words = sum(is_label(cells[0]) and not _NOT_A_WORD.search(cells[0]) for cells in rows)
    numbers = sum(bool(_NUMBER.fullmatch(cells[0])) for cells in rows)
    if words < max(numbers, 2) or rows[0][0] == "#" or _NUMBER.fullmatch(rows[0][0]):
        return None
    if share_a_unit([cells[0] for cells in rows]):  # These may be data, and a table warns of that.
        return None
    has_odd_words = any(not is_label(cells[0]) or cells[0] in (",", '"') for cells in rows)
    return WordVectors(dimensions, None, is_certain=has_odd_words)


def _split(line: str) -> list[str]:
    """At plain spaces only, because any other kind of space can be a word."""
    return [cell for cell in line.rstrip().split(" ") if cell]


def _is_comment(cells: list[str], dimensions: int) -> bool:
    return cells[0] == "#" and not _is_vector(cells, dimensions)


def _is_vector(cells: list[str], dimensions: int) -> bool:
    is_one_word = "\t" not in cells[0]
    return len(cells) == dimensions + 1 and is_one_word and all(map(_NUMBER.fullmatch, cells[1:]))
