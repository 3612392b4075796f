"""The cells of a table: which are labels, and what number each of the others spells."""

import re

_GROUP_MARKS = " '\u2019\u00a0\u202f"  # Spaces and apostrophes group thousands in any language.
# For each decimal mark, a number whose thousands may be grouped by the other mark.
_NUMBERS = {
    decimal: re.compile(
        rf"[-+]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{other}{_GROUP_MARKS}][0-9]{{3}})+)"
        rf"(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eEdD][-+]?[0-9]+)?"
    )
    for decimal, other in (".,", ",.")
}
_DATE = re.compile(r"\d{1,4}([-/])\d{1,2}(\1\d{1,4})?|\d{1,2}\.\d{1,2}\.(\d\d|\d{4})")
# Digits with any signs, currency or brackets about them; or what programs write for no number.
_VALUE = re.compile(
    r"[^\w]*+\d(?:[\d.,'\u2019\s\ufffd]|[eEdD][-+]?\d|[-+][\d.]++(?:e[-+]\d+)?[ij])*+j?[^\w]*"
    r"|[-+]?(?:nan|inf|infinity)|na|n/a|<na>|null|none|true|false|#[\w/]+[!?]|#n/a|[-?.\u2013]",
    re.IGNORECASE,
)


def to_number(cell: str, decimal: str) -> float | None:
    """The value of `cell` when `decimal` is the decimal mark, or `None` if it has none."""
    cell = cell.replace("\u2212", "-")
    if not _NUMBERS[decimal].fullmatch(cell):
        return None
    digits = re.sub(rf"[^-+0-9e{decimal}]", "", cell.lower().replace("d", "e"))
    return float(digits.replace(",", "."))


def is_value(cell: str) -> bool:
    """Whether `cell` stands for a number, readable or not, and so must never pass as a label."""
    return bool(_VALUE.fullmatch(cell)) and not _DATE.fullmatch(cell)


def is_label(cell: str) -> bool:
    return bool(cell) and not is_value(cell)


def is_whole(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+]?[0-9]{1,18}", cell))


def counts_up(cells: list[str]) -> bool:
    """Whether these are whole numbers in steps of one, as row numbers and years are."""
    if len(cells) < 2 or not all(map(is_whole, cells)):
        return False
    first = int(cells[0])
    # Two in a row are often chance, unless they start as an index does.
    is_telling = len(cells) > 2 or first == 0
    return is_telling and all(int(cell) == first + step for step, cell in enumerate(cells))


def has_fractions(cells: list[str]) -> bool:
    return not all(is_whole(cell) for cell in cells if is_value(cell))


def share_a_unit(cells: list[str]) -> bool:
    """Whether all are numbers followed by the same text, such as `5 kg` and `7 kg`."""
    matches = [re.fullmatch(r"[-+]?[\d.,]*\d\s*(\D+)", cell) for cell in cells if cell]
    units = {match[1] if match else None for match in matches}
    return len(units) == 1 and None not in units
