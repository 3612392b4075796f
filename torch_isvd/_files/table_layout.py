"""Where the numbers are in a table: below its titles and header, and right of its row labels."""

import re
import warnings
from dataclasses import dataclass
from pathlib import Path

from .cells import counts_up, has_fractions, is_label, is_value, rises, share_a_unit

Row = tuple[int, list[str]]
"""A line number, and that line's cells without the empty ones at the end."""

# What a column of row numbers is called. pandas writes no name, or "Unnamed: 0" the second time.
_INDEX_NAME = re.compile(r"(?i:|#|unnamed: [\d.]+|index|date|(.*[\W_])?id)|.*[a-z]I[dD]")


@dataclass(frozen=True)
class Layout:
    first_row: int
    """How many rows that are not blank come before the numbers."""
    first_column: int
    width: int
    """The cells of a full row, labels included."""
    has_header: bool


def find_layout(path: Path, rows: list[Row], header: bool | None, index: bool | None) -> Layout:
    """The layout that the first `rows` show, where `header` and `index` do not state it."""
    margin = min(next(i for i, cell in enumerate(cells) if cell) for _, cells in rows)
    top = next((i for i, (_, cells) in enumerate(rows) if any(map(is_value, cells))), None)
    if top is None:
        raise ValueError(
            f"{path} has no numbers up to line {rows[-1][0]}; if its cells are not separated by "
            "commas, semicolons, tabs, bars or spaces, pass --separator"
        )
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
    labels = 0 if index is False else _count_labels(path, body, names, width, index)
    if labels >= width:
        raise ValueError(f"{path} has row labels and no numbers")
    line, cells = body[0]
    if labels and not any(cells[:labels]) and any(_column(body, 0)):
        raise ValueError(
            f"line {line} of {path} has no row label, so it may be a header; remove it or label it"
        )
    return Layout(top, margin + labels, margin + width, bool(names))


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
    place, has_corner = f"line {line} of {path}", is_label(cells[0])
    numbers = cells[1:] if has_corner else cells
    fractions_follow = has_fractions([cell for _, row in below for cell in row])
    if counts_up(numbers):
        _doubt(place, "counts up", numbers, "header", refuse=fractions_follow)
    elif fractions_follow and len(cells) > 2 and rises(numbers):
        _doubt(place, "has rising whole numbers above fractions", numbers, "header", refuse=False)
    return False


def _count_labels(
    path: Path, rows: list[Row], names: list[str], width: int, index: bool | None
) -> int:
    """How many leading columns name the rows. If `index` is true, the first one does."""
    count = 1 if index else 0
    while count < width - 1:
        cells = _column(rows, count)
        place = f"from line {rows[0][0]}, column {count + 1} of {path}"
        name = names[count] if count < len(names) else None
        if _holds_labels(cells):
            if index is None and share_a_unit(cells):
                warnings.warn(
                    f"{place} has numbers with a unit, such as {max(cells)!r}, and is skipped as "
                    "labels; remove the unit, or pass --index (in Python, index=True)",
                    stacklevel=2,
                )
        elif name is None or not _INDEX_NAME.fullmatch(name):
            if not count and counts_up(cells):
                others = [cell for _, row in rows for cell in row[1:]]
                _doubt(place, "counts up", cells, "index", refuse=has_fractions(others))
            break
        elif has_fractions(cells):  # A price index is data. pandas may label rows by fractions.
            if count:
                break
            if name:
                _doubt(place, f"is headed {name!r} but has fractions", cells, "index", refuse=True)
        elif not any(cells):
            break
        count += 1
    return count


def _doubt(place: str, sign: str, cells: list[str], option: str, *, refuse: bool) -> None:
    """Say that these numbers may be labels: as an error if that is likely, else as a warning."""
    doubt = f"{place} {sign} ({', '.join(cells[:3])}), so it may hold labels and not data"
    advice = f"pass --{option} or --no-{option} (in Python, {option}=True or False)"
    if refuse:
        raise ValueError(f"{doubt}; {advice}")
    warnings.warn(f"{doubt}. It is read as data; to settle it, {advice}", stacklevel=2)
