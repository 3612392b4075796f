"""Splitting a table into cells, and finding its separator and its decimal mark."""

import csv
import re
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

from .cells import is_label, to_number
from .table_layout import Row
from .text import blocks_of_lines

_DECLARATION = r'"?sep=(.)"?$'  # Excel's first line.
_SAMPLE_COLUMNS = 20  # Enough of a row to tell its separator from.
# The two halves of a line such as `x 1,5`.
_BEFORE_COMMA = re.compile(r"\s[-+\u2212]?[0-9.]*[0-9]$")
_AFTER_COMMA = re.compile(r"[0-9]+([eE][-+]?[0-9]+)?$")


def lines_of(path: Path) -> Iterator[str]:
    for block in blocks_of_lines(path):
        for line in block.removesuffix("\n").split("\n"):
            yield line + "\n"


def split_rows(path: Path, lines: Iterable[str], separator: str) -> Iterator[Row]:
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


def find_separator(path: Path, lines: list[str], decimal: str | None) -> str:
    """The one that the file declares, or else the one that splits `lines` into numbers."""
    if lines and (declared := re.match(_DECLARATION, lines[0])):
        return declared[1]

    def split(separator: str) -> list[list[str]]:
        """The first cells of each row."""
        try:
            return [cells[:_SAMPLE_COLUMNS] for _, cells in split_rows(path, lines, separator)]
        except ValueError:  # With the wrong separator, a long line is one overlong cell.
            return []

    def numbers(separator: str) -> list[list[bool]]:
        """For each of those cells, whether it is a number that `separator` set apart."""
        rows = split(separator)
        return [
            [len(row) > 1 and bool(decimal_marks(cell)) for cell in row if cell] for row in rows
        ]

    def share(separator: str) -> float:
        cells = [cell for row in numbers(separator) for cell in row]
        return sum(cells) / max(len(cells), 1)

    # Commas and spaces also occur inside numbers and labels, so the others are tried first.
    for separator in "\t;|":
        if (rows := numbers(separator)) and 2 * sum(map(any, rows)) >= len(rows):
            return separator
    # Split at its space, `Sample 1,5` would end in a number too.
    if not _is_labelled(split(",")) and share(best := max("\t;|, ", key=share)) and best != ",":
        return best
    if _is_one_column(path, lines, decimal):
        return ";"
    return " " if _ends_in_decimals(path, split(","), decimal) else ","


def _ends_in_decimals(path: Path, rows: list[list[str]], decimal: str | None) -> bool:
    """Whether lines such as `x 1,5`, which `rows` has split at the comma, end in one number."""
    body = [cells for cells in rows if len(cells) > 1]
    is_like = (
        len(x) == 2 and _BEFORE_COMMA.search(x[0]) and _AFTER_COMMA.match(x[1]) for x in body
    )
    if not body or not all(is_like):
        return False
    if decimal is None:
        warnings.warn(
            f"in {path}, {','.join(body[0])!r} is read as the label {body[0][0]!r} and the number "
            f"{body[0][1]}; to settle it, pass --decimal , or --decimal . "
            "(in Python, decimal=',' or '.')",
            stacklevel=2,
        )
    return decimal == ","


def _is_labelled(rows: list[list[str]]) -> bool:
    """Whether rows are labels and then numbers, under a header as wide as they are, or none."""
    body = [cells for cells in rows if len(cells) > 1 and decimal_marks(cells[-1])]
    if not body or not all(is_label(cells[0]) for cells in body):
        return False
    if top := rows.index(body[0]):
        return len(rows[top - 1]) == len(body[0])
    return all(decimal_marks(cell) for cells in body for cell in cells[1:])


def _is_one_column(path: Path, lines: list[str], decimal: str | None) -> bool:
    """Whether lines such as `1,5` are one number each, and not two."""
    texts = [line.strip() for line in lines if not line.startswith("#")]
    has_one_name = len(texts) > 1 and is_label(texts[0]) and "," not in texts[0]
    numbers = texts[1:] if has_one_name else texts
    if not (all("," in decimal_marks(text) for text in numbers) and "," in "".join(numbers)):
        return False
    if has_one_name and decimal is None:
        line = next(n for n, text in enumerate(lines_of(path), 1) if text.strip() == numbers[0])
        raise ValueError(
            f"in {path}, line {line} has {numbers[0]!r} under a single name, which may be one "
            "number or two; pass --decimal , or --decimal . (in Python, decimal=',' or '.')"
        )
    return decimal == ","


def decimal_marks(cell: str) -> list[str]:
    """The decimal marks with which `cell` is a number."""
    return [mark for mark in ".," if to_number(cell, mark) is not None]


def find_decimal(path: Path, rows: Iterator[Row], columns: list[int], separator: str) -> str:
    """The decimal mark, from the first number that can be read in only one way."""
    doubtful: dict[str, str] = {}
    has_whole_numbers = False
    for line, cells in rows:
        for cell in (cells[column] for column in columns if column < len(cells)):
            if "." not in cell and "," not in cell:
                has_whole_numbers = True
            elif len(marks := decimal_marks(cell)) == 1:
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
