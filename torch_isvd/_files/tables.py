"""CSV and TSV as spreadsheets save them. What cannot be told from the file is never guessed."""

import array
import contextlib
import csv
import itertools
import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .cells import is_label, is_value, to_number
from .guards import check_fits
from .table_layout import Row, find_layout
from .text import blocks_of_lines

_SEPARATORS = "\t;|, "  # Commas and spaces also occur inside numbers, so they lose a tie.
_SAMPLE_CELLS = 20_000  # The layout is told from this many cells,
_SAMPLE_ROWS = 20  # or from this many rows if they are long.
_PLAIN = {mark: re.compile(rf"[-+0-9eE;{mark}]*") for mark in ".,"}


@dataclass(frozen=True)
class TableOptions:
    """What the caller knows of a table; see `decompose_file`. `None` leaves it to the file."""

    header: bool | None = None
    index: bool | None = None
    separator: str | None = None
    decimal: str | None = None

    def __post_init__(self) -> None:
        for name, value in (("header", self.header), ("index", self.index)):
            if value is not None and not isinstance(value, bool):
                raise TypeError(f"{name} must be True, False or None, got {value!r}")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', got {self.decimal!r}")
        if self.separator is not None and not re.fullmatch(r'[^"\r\n]', self.separator):
            raise ValueError(f"separator must be one character, got {self.separator!r}")


def read_table(path: Path, options: TableOptions) -> Any:
    """The table's numbers, as a NumPy array in double precision."""
    separator = options.separator or _find_separator(path)
    if not (sample := _sample(_rows(path, _lines(path), separator))):
        raise ValueError(f"{path} has only blank lines and comments")
    layout = find_layout(path, sample, options.header, options.index)

    def body() -> Iterator[Row]:
        return itertools.islice(_rows(path, _lines(path), separator), layout.first_row, None)

    first, width = layout.first_column, layout.width
    decimal = options.decimal or _find_decimal(path, body(), first, separator)
    values = array.array("d")
    checked = 0
    for line, cells in body():
        if len(cells) > width:
            raise ValueError(f"line {line} of {path} has {len(cells)} cells, not {width}")
        cells += [""] * (width - len(cells))
        values.extend(_numbers(path, (line, cells), first, decimal))
        if len(values) > 2 * checked:  # At each doubling, there must be room for the next one.
            check_fits(path, 2 * (checked := len(values)) * values.itemsize)
    return np.frombuffer(values).reshape(-1, width - first)


def _lines(path: Path) -> Iterator[str]:
    for block in blocks_of_lines(path):
        for line in block.removesuffix("\n").split("\n"):
            yield line + "\n"


def _rows(path: Path, lines: Iterable[str], separator: str) -> Iterator[Row]:
    """The rows that are neither blank, nor comments, nor Excel's note of the separator."""
    lines = ("\n" if re.match(r'#\s|"?sep=."?$', line) else line for line in lines)
    if separator == " ":
        lines = (line.replace("\t", " ").lstrip(" ") for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            cells = list(map(str.strip, row))
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield reader.line_num, cells
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num} of {path} cannot be read: {error}") from None


def _sample(rows: Iterator[Row]) -> list[Row]:
    sample, cells = [], 0
    for row in rows:
        sample.append(row)
        cells += len(row[1])
        if cells >= _SAMPLE_CELLS and len(sample) >= _SAMPLE_ROWS:
            break
    return sample


def _find_separator(path: Path) -> str:
    """The one that the file declares, or else the one that leaves the largest share of numbers."""
    lines = list(itertools.islice(filter(str.strip, _lines(path)), 2 * _SAMPLE_ROWS))
    if lines and (declared := re.match(r'"?sep=([^"\n])"?$', lines[0])):
        return declared[1]

    def share_of_numbers(separator: str) -> float:
        try:
            rows = [cells for _, cells in _rows(path, lines, separator)]
        except ValueError:  # With the wrong separator, a long line is one overlong cell.
            return 0
        numbers = sum(
            any(to_number(cell, mark) is not None for mark in ".,")
            for cells in rows
            if len(cells) > 1
            for cell in cells[:_SAMPLE_ROWS]
        )
        return numbers / max(1, sum(bool(cell) for cells in rows for cell in cells[:_SAMPLE_ROWS]))

    shares = {separator: share_of_numbers(separator) for separator in _SEPARATORS}
    return max(shares, key=shares.__getitem__) if any(shares.values()) else ","


def _find_decimal(path: Path, rows: Iterator[Row], first: int, separator: str) -> str:
    """The decimal mark, from the first number that can be read in only one way."""
    doubt = None
    for line, cells in rows:
        for cell in (cell for cell in cells[first:] if "." in cell or "," in cell):
            marks = [mark for mark in ".," if to_number(cell, mark) is not None]
            if len(marks) == 1:
                return marks[0]
            # Semicolons come from countries where 1.234 is a thousand and more.
            if marks and not doubt and ("," in cell or separator == ";"):
                doubt = f"line {line} of {path} has {cell!r}"
    if doubt:
        raise ValueError(
            f"{doubt}, whose mark may start decimals or group thousands; "
            "pass --decimal , or --decimal . (in Python, decimal=',' or '.')"
        )
    return "."


def _numbers(path: Path, row: Row, first: int, decimal: str) -> list[float]:
    line, cells = row
    joined = ";".join(cells[first:])
    if _PLAIN[decimal].fullmatch(joined):  # Most rows are plain, and many times faster this way.
        with contextlib.suppress(ValueError):
            plain = list(map(float, joined.replace(",", ".").split(";")))
            if len(plain) == len(cells) - first and math.isfinite(sum(plain)):
                return plain
    numbers = []
    for column, cell in enumerate(cells[first:], first + 1):
        number = to_number(cell, decimal)
        if number is None or not math.isfinite(number):
            fault = _fault(cell, decimal, is_first_column=column == first + 1)
            raise ValueError(f"line {line}, column {column} of {path} {fault}")
        numbers.append(number)
    return numbers


def _fault(cell: str, decimal: str, *, is_first_column: bool) -> str:
    if not cell:
        return "is empty; fill it in, or if the table has labels there, pass --header or --index"
    if is_label(cell):
        flags = "--header or --index" if is_first_column else "--header"
        return f"is {cell[:40]!r}, not a number; if it is a label, remove it or pass {flags}"
    other = "," if decimal == "." else "."
    if is_value(cell) and other in cell and to_number(cell, other) is not None:
        return f"is {cell[:40]!r}, but the table's decimal mark is {decimal!r}"
    return f"is {cell[:40]!r}, not a plain finite number"
