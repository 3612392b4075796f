"""Where the numbers are in a table: below its titles and header, and right of its row labels."""

import itertools
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from .cells import counts_up, has_fractions, is_label, is_value, is_whole, share_a_unit

Row = tuple[int, list[str]]
"""A line number, and that line's cells without the empty ones at the end."""

# What a column of row numbers is called. pandas writes no name, or "Unnamed: 0" the second time.
INDEX_NAME = re.compile(r"(?i:|#|unnamed: [\d.]+|index|date|(.*[\W_])?id)|.*[a-z]I[dD]")


@dataclass(frozen=True)
class TableOptions:
    """What the caller knows of a table; see `decompose_file`. `None` leaves it to the file."""

    header: bool | None = None
    index: bool | None = None
    separator: str | None = None
    decimal: str | None = None
    drop_columns: Sequence[str | int] = ()

    def __post_init__(self) -> None:
        for name, value in (("header", self.header), ("index", self.index)):
            if value is not None and not isinstance(value, bool):
                raise TypeError(f"{name} must be True, False or None, got {value!r}")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', got {self.decimal!r}")
        if self.separator is not None and not re.fullmatch(r'[^"\r\n]', self.separator):
            raise ValueError(f"separator must be one character, got {self.separator!r}")
        for column in self.drop_columns:
            if isinstance(column, bool) or not isinstance(column, (str, int)):
                raise TypeError(f"drop_columns must be names or numbers of columns, got {column!r}")


@dataclass(frozen=True)
class Layout:
    first_row: int
    """How many rows that are not blank come before the numbers."""
    columns: list[int]
    """The columns that hold the matrix, counted from 0."""
    width: int
    """The cells of a full row, labels included."""
    names: dict[int, str]
    """The header's name for each column. It is empty if there is no header."""
    left_out: list[str]
    """A phrase for each line and column that is not part of the matrix."""


def find_layout(path: Path, rows: list[Row], options: TableOptions) -> Layout:
    """The layout that the first `rows` show, where `options` do not state it."""
    header = options.header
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
        if options.index or _could_be_index(_column(body, 0)):
            names = ["", *names]
        elif options.index is None and set(names) & set(options.drop_columns):
            raise ValueError(
                f"the header of {path} is one cell short, so a name could mean either of two "
                "columns; give the column's number, or pass --index if the first holds row labels"
            )
    span = range(margin, margin + width)
    dropped = _find_columns(path, options.drop_columns, names, span)
    labels = (
        0 if options.index is False else _count_labels(path, body, names, span, options, dropped)
    )
    if not (columns := [column for column in span[labels:] if column not in dropped]):
        raise ValueError(f"{path} has no numbers beside its row labels and dropped columns")
    line, cells = body[0]
    if labels and margin not in dropped and not any(cells[:labels]) and any(_column(body, 0)):
        raise ValueError(
            f"line {line} of {path} has no row label, so it may be a header; remove it or label it"
        )
    named = dict(zip(span, names, strict=False))
    left_out = [f"line {line} (a title)" for line, _ in rows[: top - bool(names)]]
    left_out += [f"line {rows[top - 1][0]} (the header)"] if names else []
    for column in sorted({*span[:labels], *dropped}):
        name = f"{named[column]!r}, " if named.get(column) else ""
        left_out.append(
            f"column {column + 1} ({name}{'dropped' if column in dropped else 'labels'})"
        )
    return Layout(top, columns, span.stop, named, left_out)


def _column(rows: list[Row], index: int) -> list[str]:
    return [cells[index] if index < len(cells) else "" for _, cells in rows]


def _holds_labels(cells: list[str]) -> bool:
    return any(cells) and not any(map(is_value, cells))


def _could_be_index(cells: list[str]) -> bool:
    return _holds_labels(cells) or counts_up(cells) or cells in (["0"], ["1"], ["1", "2"])


def _find_columns(
    path: Path, wanted: Sequence[str | int], names: list[str], span: range
) -> set[int]:
    """The columns that `wanted` gives by their `names`, or else by their numbers, from 1."""
    found = set()
    for column in wanted:
        if named := {span.start + i for i, name in enumerate(names) if name == column}:
            found |= named
        elif is_whole(str(column)) and 0 < int(column) <= span.stop:
            found.add(int(column) - 1)
        else:
            known = f"such as {', '.join(map(repr, names[:5]))}" if names else "with --header"
            raise ValueError(
                f"{path} has no column {column!r}; give a number from 1 to {span.stop}, "
                f"or a name, {known}"
            )
    return found


def _is_header(path: Path, rows: list[Row]) -> bool:
    """Whether the first row, which has numbers in it, names the columns."""
    (line, cells), below = rows[0], rows[1:]
    if not below or not cells:
        return False
    place = f"line {line} of {path}"
    if not cells[0] and all(cells[1:]):  # An empty corner, or a missing number.
        if cells[1:2] == ["0"] and counts_up(cells[1:]):
            return True
        is_header, numbers = _could_be_index(_column(below, 0)), list(filter(is_value, cells))
        if is_header and len(numbers) == len(cells) - 1 and not _are_rising_integers(numbers):
            warnings.warn(
                f"{place} has numbers ({', '.join(numbers[:3])}) but no row label, and is skipped "
                f"as a header; label it if it is data, or else {advice_on('header', both=False)}",
                stacklevel=2,
            )
        return is_header
    numbers = cells[1:] if is_label(cells[0]) else cells
    if counts_up(numbers) and has_fractions([cell for _, row in below for cell in row]):
        _refuse(place, "counts up", numbers, "header")
    return False


def _are_rising_integers(cells: list[str]) -> bool:
    is_rising = (int(a) < int(b) for a, b in itertools.pairwise(cells))
    return all(map(is_whole, cells)) and all(is_rising) and (len(cells) > 1 or cells == ["0"])


def _count_labels(
    path: Path,
    rows: list[Row],
    names: list[str],
    span: range,
    options: TableOptions,
    dropped: set[int],
) -> int:
    """How many leading columns name the rows, or are dropped. `rows` start where `span` does."""
    count = 1 if options.index else 0
    while count < len(span) - 1:
        cells = _column(rows, count)
        place = f"from line {rows[0][0]}, column {span[count] + 1} of {path}"
        name = names[count] if count < len(names) else None
        if span[count] in dropped:
            pass
        elif _holds_labels(cells):
            if options.index is None and share_a_unit(cells):
                warnings.warn(
                    f"{place} has numbers with a unit, such as {max(cells)!r}, and is skipped as "
                    f"labels; remove the unit, or {advice_on('index', both=False)}",
                    stacklevel=2,
                )
        elif name is None or not INDEX_NAME.fullmatch(name):
            others = [cell for _, row in rows for cell in row[1:]]
            if not count and counts_up(cells) and has_fractions(others):
                _refuse(place, "counts up", cells, "index")
            break
        elif not any(cells) or (count and has_fractions(cells)):
            break
        elif name and has_fractions(cells):  # A price index is data.
            _refuse(place, f"is headed {name!r} but has fractions", cells, "index")
        elif not _could_be_index(cells):  # Only the name says that these numbers are labels.
            advice = advice_on("index") if not count else _advice_on_later_labels(span[count] + 1)
            warnings.warn(
                f"{place} has numbers ({', '.join(cells[:3])}), but is skipped as labels because "
                f"it is headed {name!r}; to settle it, {advice}",
                stacklevel=2,
            )
        count += 1
    return count


def advice_on(option: str, *, both: bool = True) -> str:
    if both:
        return f"pass --{option} or --no-{option} (in Python, {option}=True or False)"
    return f"pass --{option} (in Python, {option}=True)"


def _advice_on_later_labels(column: int) -> str:
    return (
        f"pass --drop-column {column}, or keep it with --no-index and --drop-column for each "
        "column before it (in Python, drop_columns= and index=False)"
    )


def _refuse(place: str, sign: str, cells: list[str], option: str) -> None:
    raise ValueError(
        f"{place} {sign} ({', '.join(cells[:3])}), so it may hold labels and not data; "
        f"{advice_on(option)}"
    )
