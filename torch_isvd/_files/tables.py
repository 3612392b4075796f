"""CSV and TSV as spreadsheets save them. Where the file leaves a doubt, a message says so."""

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

from .cells import is_label, to_number
from .guards import check_fits
from .table_layout import Row, find_layout
from .text import blocks_of_lines

_DECLARATION = r'"?sep=(.)"?$'  # Excel's first line.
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
    separator = options.separator or _find_separator(path, options.decimal)
    if not (sample := _sample(_rows(path, _lines(path), separator))):
        raise ValueError(f"{path} has only blank lines and comments")
    layout = find_layout(path, sample, options.header, options.index)

    def body() -> Iterator[Row]:
        return itertools.islice(_rows(path, _lines(path), separator), layout.first_row, None)

    first, width = layout.first_column, layout.width
    decimal = options.decimal or _find_decimal(path, body(), first, separator)
    values, top = array.array("d"), sample[layout.first_row]
    checked = 0
    for line, cells in body():
        if len(cells) > width:
            raise ValueError(
                f"line {line} of {path} has {len(cells)} cells, not {width} like line {top[0]}"
            )
        cells += [""] * (width - len(cells))
        may_be_header = line == top[0] and not layout.has_header
        values.extend(_numbers(path, (line, cells), first, decimal, may_be_header=may_be_header))
        if len(values) > 2 * checked:  # At each doubling, there must be room for the next one.
            check_fits(path, 2 * (checked := len(values)) * values.itemsize)
    table = np.frombuffer(values).reshape(-1, width - first)
    _refuse_totals(path, top, (line, cells), first, table)
    return table


def _lines(path: Path) -> Iterator[str]:
    for block in blocks_of_lines(path):
        for line in block.removesuffix("\n").split("\n"):
            yield line + "\n"


def _rows(path: Path, lines: Iterable[str], separator: str) -> Iterator[Row]:
    """The rows that are neither blank, nor comments, nor Excel's note of the separator."""
    lines = ("\n" if re.match(rf"#\s|{_DECLARATION}", line) else line for line in lines)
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


def _find_separator(path: Path, decimal: str | None) -> str:
    """The one that the file declares, or else the one that splits its lines into numbers."""
    lines = list(itertools.islice(filter(str.strip, _lines(path)), 2 * _SAMPLE_ROWS))
    if lines and (declared := re.match(_DECLARATION, lines[0])):
        return declared[1]

    def split(separator: str) -> list[list[str]]:
        """The first cells of each row."""
        try:
            return [cells[:_SAMPLE_ROWS] for _, cells in _rows(path, lines, separator)]
        except ValueError:  # With the wrong separator, a long line is one overlong cell.
            return []

    def numbers(separator: str) -> list[list[bool]]:
        """For each of those cells, whether it is a number that `separator` set apart."""
        rows = split(separator)
        return [[len(row) > 1 and bool(_marks(cell)) for cell in row if cell] for row in rows]

    def share(separator: str) -> float:
        cells = [cell for row in numbers(separator) for cell in row]
        return sum(cells) / max(len(cells), 1)

    # Commas and spaces also occur inside numbers and labels, so the others are tried first.
    for separator in "\t;|":
        if (rows := numbers(separator)) and 2 * sum(map(any, rows)) >= len(rows):
            return separator
    if _is_labelled(split(",")):  # Split at its space, `Sample 1,5` would end in a number too.
        return ","
    best = max("\t;|, ", key=share)
    best = best if share(best) else ","
    return ";" if best == "," and _is_one_column(path, lines, decimal) else best


def _is_labelled(rows: list[list[str]]) -> bool:
    """Whether rows are labels and then numbers, under a header as wide as they are, or none."""
    body = [cells for cells in rows if len(cells) > 1 and _marks(cells[-1])]
    if not body or not all(is_label(cells[0]) for cells in body):
        return False
    if top := rows.index(body[0]):
        return len(rows[top - 1]) == len(body[0])
    return all(_marks(cell) for cells in body for cell in cells[1:])


def _is_one_column(path: Path, lines: list[str], decimal: str | None) -> bool:
    """Whether lines such as `1,5` are one number each, and not two."""
    texts = [line.strip() for line in lines if not line.startswith("#")]
    has_one_name = len(texts) > 1 and is_label(texts[0]) and "," not in texts[0]
    numbers = texts[1:] if has_one_name else texts
    if not (all("," in _marks(text) for text in numbers) and "," in "".join(numbers)):
        return False
    if has_one_name and decimal is None:
        line = next(n for n, text in enumerate(_lines(path), 1) if text.strip() == numbers[0])
        raise ValueError(
            f"in {path}, line {line} has {numbers[0]!r} under a single name, which may be one "
            "number or two; pass --decimal , or --decimal . (in Python, decimal=',' or '.')"
        )
    return decimal == ","


def _marks(cell: str) -> list[str]:
    """The decimal marks with which `cell` is a number."""
    return [mark for mark in ".," if to_number(cell, mark) is not None]


def _find_decimal(path: Path, rows: Iterator[Row], first: int, separator: str) -> str:
    """The decimal mark, from the first number that can be read in only one way."""
    doubtful: dict[str, str] = {}
    has_whole_numbers = False
    for line, cells in rows:
        for cell in cells[first:]:
            if "." not in cell and "," not in cell:
                has_whole_numbers = True
            elif len(marks := _marks(cell)) == 1:
                return marks[0]
            elif marks:
                doubtful.setdefault("," if "," in cell else ".", f"line {line} has {cell!r}")
    # Every number with a mark looks like 1,234 or 1.234. The second is a decimal, unless the file
    # has semicolons, as in countries that group by points, or has bare numbers such as 987.
    may_group_by_points = separator == ";" or (separator != "," and has_whole_numbers)
    if doubt := doubtful.get(",") or (may_group_by_points and doubtful.get(".")):
        raise ValueError(
            f"in {path}, {doubt}, whose mark may start decimals or group thousands; "
            "pass --decimal , or --decimal . (in Python, decimal=',' or '.')"
        )
    return "."


def _refuse_totals(path: Path, top: Row, last: Row, first: int, table: Any) -> None:
    """A spreadsheet's last row may be the sum of the others, and no part of the matrix."""
    line, cells = last
    is_named = re.search(r"total|\bsum", " ".join(cells[:first]), re.IGNORECASE)
    lacks_label = any(top[1][:first]) and not any(cells[:first])
    if not (is_named or lacks_label):
        return
    if np.allclose(table[:-1].sum(0), table[-1], rtol=0.01):  # Cells may be rounded.
        raise ValueError(f"line {line} of {path} is a row of totals; remove it")


def _numbers(path: Path, row: Row, first: int, decimal: str, *, may_be_header: bool) -> list[float]:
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
            flags = ["--header"] * may_be_header + ["--index"] * (column == 1)
            fault = _fault(cell, decimal, flags)
            raise ValueError(f"line {line}, column {column} of {path} {fault}")
        numbers.append(number)
    return numbers


def _fault(cell: str, decimal: str, flags: list[str]) -> str:
    """What is wrong with `cell`. `flags` are those that would skip it as a label."""
    advice = f", or if labels belong there, pass {' or '.join(flags)}" if flags else ""
    if not cell:
        return f"is empty; fill it in{advice}"
    if is_label(cell):
        return f"is {cell[:40]!r}, not a number; remove its row or column{advice}"
    if len(_marks(cell)) == 1 and decimal not in _marks(cell):
        return f"is {cell[:40]!r}, but the table's decimal mark is {decimal!r}"
    return f"is {cell[:40]!r}, not a plain finite number"
