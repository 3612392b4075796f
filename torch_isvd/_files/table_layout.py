"""Where the numbers are in a table: below its titles and header, and right of its row labels."""

import warnings
from dataclasses import dataclass
from pathlib import Path

from .cells import counts_up, is_label, is_value, is_whole

Row = tuple[int, list[str]]
"""A line number, and that line's cells without the empty ones at the end."""

_INDEX_NAMES = ("", "unnamed: 0", "index", "id", "date")  # pandas writes the first two.


@dataclass(frozen=True)
class Layout:
    first_row: int
    """How many rows that are not blank come before the numbers."""
    first_column: int
    width: int
    """The cells of a full row, labels included."""


def find_layout(path: Path, rows: list[Row], header: bool | None, index: bool | None) -> Layout:
    """The layout that the first `rows` show, where `header` and `index` do not state it."""
    margin = min(next(i for i, cell in enumerate(cells) if cell) for _, cells in rows)
    top = next((i for i, (_, cells) in enumerate(rows) if any(map(is_value, cells))), None)
    if top is None:
        raise ValueError(f"{path} has no numbers in its first {rows[-1][0]} lines")
    body = [(line, cells[margin:]) for line, cells in rows[top:]]
    width = max(len(cells) for _, cells in body[:2])
    # The last row of text is the header if it spans the table. Otherwise it is a title.
    names = rows[top - 1][1][margin:] if top else []
    if len(names) < max(width - 1, min(width, 2)):
        names = []
    if header is False and names:
        raise ValueError(f"line {rows[top - 1][0]} of {path} has no numbers, yet is not a header")
    if not names and (_is_header(path, body) if header is None else header):
        names, top = body.pop(0)[1], top + 1
    if not body:
        raise ValueError(f"{path} has a header and no numbers")
    width = max(len(names), len(body[0][1]))
    if len(names) == width - 1:  # R gives the column of row names no cell in the header.
        names = ["", *names] if _could_be_index(_column(body, 0)) else names
    labels = 0
    while index is not False and labels < width - 1 and _holds_labels(_column(body, labels)):
        labels += 1
    if not labels and (_is_index(path, body, names) if index is None else index):
        labels = 1
    if labels >= width:
        raise ValueError(f"{path} has row labels and no numbers")
    return Layout(top, margin + labels, margin + width)


def _column(rows: list[Row], index: int) -> list[str]:
    return [cells[index] if index < len(cells) else "" for _, cells in rows]


def _holds_labels(cells: list[str]) -> bool:
    return any(cells) and not any(map(is_value, cells))


def _could_be_index(cells: list[str]) -> bool:
    return _holds_labels(cells) or counts_up(cells) or cells in (["0"], ["1"], ["1", "2"])


def _is_header(path: Path, rows: list[Row]) -> bool:
    """Whether the first row, which has numbers in it, names the columns."""
    (line, cells), below = rows[0], rows[1:]
    if not below or not cells:
        return False
    if not cells[0] and all(cells[1:]):  # An empty corner, or a missing number.
        return (cells[1:2] == ["0"] and counts_up(cells[1:])) or _could_be_index(_column(below, 0))
    if counts_up(cells[1:] if is_label(cells[0]) else cells):
        others = [cell for _, row in below for cell in row]
        _doubt(f"line {line} of {path}", cells, others, "header")
    return False


def _is_index(path: Path, rows: list[Row], names: list[str]) -> bool:
    """Whether the first column, which has numbers in it, names the rows."""
    cells = _column(rows, 0)
    if names and names[0].lower() in _INDEX_NAMES:
        return True
    if counts_up(cells):
        others = [cell for _, row in rows for cell in row[1:]]
        _doubt(f"from line {rows[0][0]}, the first column of {path}", cells, others, "index")
    return False


def _doubt(place: str, cells: list[str], others: list[str], option: str) -> None:
    """Numbers that count up are likely labels among fractions, and may be data among integers."""
    doubt = f"{place} counts up ({', '.join(cells[:3])}), so it may hold labels and not data"
    advice = f"pass --{option} or --no-{option} (in Python, {option}=True or False)"
    if not all(is_whole(cell) for cell in others if is_value(cell)):
        raise ValueError(f"{doubt}; {advice}")
    warnings.warn(f"{doubt}. It is read as data; to settle it, {advice}", stacklevel=2)
