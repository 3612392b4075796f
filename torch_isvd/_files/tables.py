"""CSV and TSV as spreadsheets save them. Where the file leaves a doubt, a message says so."""

import array
import contextlib
import itertools
import math
import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .cells import is_label, to_number
from .guards import check_fits
from .numeric_labels import sign_of_labels, warn_of_labels
from .separators import decimal_marks, find_decimal, find_separator, lines_of, split_rows
from .table_layout import Layout, Row, TableOptions, advice_on, find_layout
from .word_vectors import find_word_vectors

_SAMPLE_CELLS = 20_000  # The layout is told from this many cells,
_SAMPLE_ROWS = 20  # or from this many rows if they are long.
_PLAIN = {mark: re.compile(rf"[-+0-9eE;{mark}]*") for mark in ".,"}


def read_table(path: Path, options: TableOptions) -> tuple[Any, list[str]]:
    """The table's numbers as a NumPy array in double precision, and what was left out of it."""
    start = list(itertools.islice(filter(str.strip, lines_of(path)), 2 * _SAMPLE_ROWS))
    may_be_words = options.separator in (None, " ") and options.index is not False
    vectors = find_word_vectors(start) if may_be_words and options.decimal != "," else None
    has_counts = vectors is not None and vectors.promised_words is not None
    separator = (
        " " if vectors else options.separator or find_separator(path, start, options.decimal)
    )
    if has_counts:  # Without them the file may be an ordinary table, which can have numeric labels.
        options = replace(options, index=True, header=False)

    def rows() -> Iterator[Row]:
        lines = lines_of(path)
        return vectors.rows(path, lines) if vectors else split_rows(path, lines, separator)

    if not (sample := _sample(rows())):
        raise ValueError(f"{path} has only blank lines and comments")
    layout = find_layout(path, sample, replace(options, index=True) if vectors else options)

    def body() -> Iterator[Row]:
        return itertools.islice(rows(), layout.first_row, None)

    decimal = options.decimal or find_decimal(path, body(), layout.columns, separator)
    top = sample[layout.first_row]
    table = _read_numbers(path, body(), top, layout, decimal)
    if vectors and vectors.promised_words not in (None, len(table)):
        warnings.warn(
            f"the first line of {path} promises {vectors.promised_words} words, but there are "
            f"{len(table)}; it may be cut off",
            stacklevel=2,
        )
    _warn_of_numeric_labels(path, table, top, layout, options)
    return table, ["the first line (counts of words and dimensions)"] * has_counts + layout.left_out


def _read_numbers(path: Path, rows: Iterator[Row], top: Row, layout: Layout, decimal: str) -> Any:
    """The matrix in `rows`, of which `top` is the first."""
    values, checked, width = array.array("d"), 0, layout.width
    for line, cells in rows:
        if len(cells) > width:
            raise ValueError(
                f"line {line} of {path} has {len(cells)} cells, not {width} like line {top[0]}"
            )
        cells += [""] * (width - len(cells))
        may_be_header = line == top[0] and not layout.names
        row = line, cells
        values.extend(_numbers(path, row, layout.columns, decimal, may_be_header=may_be_header))
        if len(values) > 2 * checked:  # At each doubling, there must be room for the next one.
            check_fits(path, 2 * (checked := len(values)) * values.itemsize)
    table = np.frombuffer(values).reshape(-1, len(layout.columns))
    _refuse_totals(path, top, row, layout.columns[0], table)
    return table


def _warn_of_numeric_labels(
    path: Path, table: Any, top: Row, layout: Layout, options: TableOptions
) -> None:
    (line, cells), first = top, layout.columns[0]
    has_labels = any(cells[:first])
    may_be_header = options.header is None and not layout.names
    if may_be_header and (sign := sign_of_labels(table[0], table[1:], has_corner=has_labels)):
        warn_of_labels(f"line {line} of {path}", sign, table[0], advice_on("header"))
    name = layout.names.get(first, "")
    if options.index is None and (sign := sign_of_labels(table[:, 0], table.T[1:], name)):
        advice = advice_on("index")
        if has_labels:  # `index` is about the very first column.
            advice = (
                f"pass --drop-column {first + 1}, or keep it with --index "
                "(in Python, drop_columns= or index=True)"
            )
        place = f"from line {line}, column {first + 1} of {path}"
        warn_of_labels(place, sign, table[:, 0], advice)


def _sample(rows: Iterator[Row]) -> list[Row]:
    sample, cells = [], 0
    for row in rows:
        sample.append(row)
        cells += len(row[1])
        if cells >= _SAMPLE_CELLS and len(sample) >= _SAMPLE_ROWS:
            break
    return sample


def _refuse_totals(path: Path, top: Row, last: Row, first: int, table: Any) -> None:
    """A spreadsheet's last row may be the sum of the others, and no part of the matrix."""
    line, cells = last
    is_named = re.search(r"total|\bsum", " ".join(cells[:first]), re.IGNORECASE)
    lacks_label = any(top[1][:first]) and not any(cells[:first])
    if not (is_named or lacks_label):
        return
    if np.allclose(table[:-1].sum(0), table[-1], rtol=0.01):  # Cells may be rounded.
        raise ValueError(f"line {line} of {path} is a row of totals; remove it")


def _numbers(
    path: Path, row: Row, columns: list[int], decimal: str, *, may_be_header: bool
) -> list[float]:
    line, cells = row[0], [row[1][column] for column in columns]
    joined = ";".join(cells)
    if _PLAIN[decimal].fullmatch(joined):  # Most rows are plain, and many times faster this way.
        with contextlib.suppress(ValueError):
            plain = list(map(float, joined.replace(",", ".").split(";")))
            if len(plain) == len(cells) and math.isfinite(sum(plain)):
                return plain
    numbers = []
    for column, cell in zip(columns, cells, strict=True):
        number = to_number(cell, decimal)
        if number is None or not math.isfinite(number):
            flags = ["--header"] * may_be_header + ["--index"] * (column == 0)
            fault = _fault(cell, column, decimal, flags)
            raise ValueError(f"line {line}, column {column + 1} of {path} {fault}")
        numbers.append(number)
    return numbers


def _fault(cell: str, column: int, decimal: str, flags: list[str]) -> str:
    """What is wrong with `cell`. `flags` are those that would skip it as a label."""
    advice = f", or if labels belong there, pass {' or '.join(flags)}" if flags else ""
    if not cell:
        return f"is empty; fill it in, or pass --drop-column {column + 1}{advice}"
    if is_label(cell):
        advice = f"remove its row, or pass --drop-column {column + 1}{advice}"
        return f"is {cell[:40]!r}, not a number; {advice}"
    if len(decimal_marks(cell)) == 1 and decimal not in decimal_marks(cell):
        return f"is {cell[:40]!r}, but the table's decimal mark is {decimal!r}"
    return f"is {cell[:40]!r}, not a plain finite number"
