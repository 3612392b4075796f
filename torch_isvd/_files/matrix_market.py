"""Matrix Market files. SciPy reads as much of a number as it can, so each line is checked first."""

import io
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._support.extras import require
from .guards import check_fits, check_sides, matrix_shape
from .text import blocks_of_lines

BANNER = re.compile(r"\s*%%?MatrixMarket\b", re.IGNORECASE)

_KIND = re.compile(
    r"%%?matrixmarket matrix (coordinate|array) (real|double|integer|unsigned-integer|complex"
    r"|pattern) (general|symmetric|skew-symmetric|hermitian)"
)
_INDEX = r"[0-9]{1,18}+"  # More digits could overflow 64 bits.
_VALUE = r"[-+]?+(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eEdD][-+]?+[0-9]++)?+"
_IGNORED = r"[ \t]*+(?:%.*+)?+"
_FOR_SCIPY = bytes.maketrans(b"dD\t", b"ee ")  # Fortran writes exponents with a D.


def read_matrix_market(path: Path, max_memory: int | None) -> Any:
    """The matrix as a NumPy array or a SciPy sparse one, in double precision."""
    mmread = require("scipy.io", "scipy").mmread
    blocks = blocks_of_lines(path)
    (layout, field, symmetry), sizes, first_line, rest = _header(path, next(blocks, ""), blocks)
    rows, columns = matrix_shape(path, sizes[:2])
    if symmetry != "general" and rows != columns:
        raise ValueError(f"{path} says that it is {symmetry}, but it is {rows} x {columns}")
    check_sides(path, (rows, columns), max_memory)
    if layout == "coordinate":
        promised = sizes[2]
    elif symmetry == "general":
        promised = rows * columns
    else:
        promised = rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2

    values = {"pattern": 0, "complex": 2}.get(field, 1)
    parts = [_INDEX, _INDEX] * (layout == "coordinate") + [_VALUE] * values
    field = field if values != 1 else "real"  # SciPy would cut 1.5 to 1 in a file of integers.
    clean = io.BytesIO()
    clean.write(f"%%MatrixMarket matrix {layout} {field} {symmetry}\n".encode())
    clean.write(" ".join(map(str, sizes)).encode() + b"\n")
    found = 0
    for entries in _entries(path, rest, blocks, first_line, parts):
        clean.write(entries)
        found += entries.count(b"\n")
        # Beside the text, an entry takes two indices and a value, twice while it is converted.
        check_fits(path, clean.tell() + 48 * found)
        if found > promised:
            raise ValueError(f"{path} has more entries than the {promised} that its header gives")
    if found < promised:
        raise ValueError(f"{path} is cut off: it has {found} of the {promised} entries it promises")
    if layout == "array" and not found:  # A skew-symmetric 1 x 1 matrix.
        return np.zeros((1, 1))
    clean.seek(0)
    try:
        matrix = mmread(clean)
    except (ValueError, OverflowError) as error:
        # SciPy counts the lines of the clean copy, which has two before the entries.
        cause = re.sub(r"Line (\d+)", lambda line: f"entry {int(line[1]) - 2}", str(error))
        raise ValueError(f"cannot read {path} as a {rows} x {columns} matrix: {cause}") from None
    if layout == "coordinate" and symmetry != "general":
        _refuse_both_triangles(path, matrix, found)
    return matrix


def _refuse_both_triangles(path: Path, matrix: Any, count: int) -> None:
    """SciPy mirrors each of the file's `count` entries, and so would double a pair of them."""
    rows, columns = matrix.row[:count].astype(np.int64), matrix.col[:count].astype(np.int64)
    below = (rows * matrix.shape[0] + columns)[rows > columns]
    above = (columns * matrix.shape[0] + rows)[rows < columns]
    if len(above) and len(both := np.intersect1d(below, above)):
        row, column = (index + 1 for index in divmod(int(both[0]), matrix.shape[0]))
        raise ValueError(
            f"{path} should list one triangle, but has both {row} {column} and {column} {row}; "
            "if it lists every entry, end its banner with 'general'"
        )


def _header(
    path: Path, block: str, blocks: Iterator[str]
) -> tuple[tuple[str, ...], tuple[int, ...], int, str]:
    """The banner's three words, the sizes, the next line's number, and the rest of its block."""
    banner = block.lstrip().partition("\n")[0]
    kind = _KIND.fullmatch(" ".join(banner.lower().split()))
    if not kind or kind.groups()[:2] == ("array", "pattern"):
        raise ValueError(
            f"{path} starts with {banner[:80]!r}, which is cut off or is no banner such as "
            "'%%MatrixMarket matrix coordinate real general'"
        )
    line = 1
    while not (first := re.search(r"^[ \t]*+[^%\s].*\n?", block, re.MULTILINE)):
        line += block.count("\n")
        if not (block := next(blocks, "")):
            raise ValueError(f"{path} is cut off: it ends before the line with its sizes")
    line += block.count("\n", 0, first.start())
    names = ["rows", "columns", "entries"][: 3 if kind[1] == "coordinate" else 2]
    sizes = first[0].partition("%")[0].split()
    if len(sizes) != len(names) or not all(re.fullmatch(_INDEX, size) for size in sizes):
        raise ValueError(
            f"line {line} of {path} should count the {', '.join(names)}, "
            f"but is {first[0].strip()[:80]!r}"
        )
    return kind.groups(), tuple(map(int, sizes)), line + 1, block[first.end() :]


def _entries(
    path: Path, block: str, blocks: Iterator[str], line: int, parts: list[str]
) -> Iterator[bytes]:
    """The entries, one a line and spelled as SciPy reads them. `parts` are a line's patterns."""
    entry = r"[ \t]++".join(parts)
    plain_lines = re.compile(rf"(?:{entry}\n)*+")
    sound_lines = re.compile(rf"(?:[ \t]*+(?:{entry})?+{_IGNORED}(?:\n|\Z))*+")
    while block or (block := next(blocks, "")):
        count = block.count("\n")
        if not plain_lines.fullmatch(block):
            end = match.end() if (match := sound_lines.match(block)) else 0
            if end < len(block):
                _refuse_line(path, line + block.count("\n", 0, end), block[end:], len(parts))
            if re.fullmatch(entry, block.rpartition("\n")[2].lstrip()):
                warnings.warn(
                    f"the last line of {path} has no line end; if the file was cut off, "
                    "its last number is wrong",
                    stacklevel=2,
                )
            kept = (text.partition("%")[0].strip() for text in block.split("\n"))
            block = "".join(f"{text}\n" for text in kept if text)
        yield block.encode().translate(_FOR_SCIPY, delete=b"+")  # SciPy refuses a leading plus.
        block, line = "", line + count


def _refuse_line(path: Path, line: int, rest: str, count: int) -> None:
    text, line_end, _ = rest.partition("\n")
    if "," in text:
        advice = "; write decimals with a point, and separate numbers with spaces"
    else:
        advice = "" if line_end else "; the file may be cut off"
    raise ValueError(
        f"line {line} of {path} should be {count} finite number{'s' * (count > 1)}, "
        f"but is {text.strip()[:80]!r}{advice}"
    )
