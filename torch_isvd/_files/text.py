"""Text files in any Unicode encoding, with any line ends, compressed or not."""

import codecs
import importlib
import io
import re
from collections.abc import Iterator
from pathlib import Path

from .guards import check_fits, damage_reported, first_bytes

_MARKS = {  # UTF-32's little-endian mark begins with UTF-16's, so it comes first.
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_DECOMPRESSORS = {  # Imported when needed, because some builds of Python lack the last two.
    rb"\x1f\x8b": "gzip",
    rb"BZh\d1AY&SY": "bz2",
    rb"\xfd7zXZ\x00": "lzma",
}
_SAMPLE_BYTES = 2**16  # Enough text to tell the encoding from.
_BLOCK_CHARACTERS = 2**20
_LONGEST_LINE = 2**28  # Ten million numbers. A small compressed file could hold an endless line.


def encoding_of(data: bytes) -> str:
    """The encoding that a byte-order mark names, or that the pattern of zero bytes shows."""
    for mark, name in _MARKS.items():
        if data.startswith(mark):
            return name
    sample = data[:_SAMPLE_BYTES]
    if b"\0" not in sample:
        return "utf-8"
    # Drop the NULs: UTF-8 with a few stray ones now decodes, and non-Latin UTF-16 does not.
    is_garbled = re.search(
        r"[\x01-\x08\ufffd]", sample.replace(b"\0", b"").decode(errors="replace")
    )
    for name in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        try:
            text = codecs.getincrementaldecoder(name)().decode(sample)
        except UnicodeDecodeError:
            continue
        is_mostly_ascii = 2 * len(re.findall(r"[\t\n\r -~]", text)) > len(text)
        # The wrong byte order merges nearly every space and line end into another character.
        keeps_spaces = 10 * len(re.findall("[ \n]", text)) > len(re.findall(b"[ \n]", sample))
        if is_mostly_ascii or (is_garbled and keeps_spaces):
            return name
    return "utf-8"


def read_lines(file: Path) -> list[str]:
    """The lines of prose that are not blank. An encoding that is not Unicode is refused."""
    check_fits(file, 3 * file.stat().st_size)  # As bytes, as text and as lines.
    data = file.read_bytes()
    encoding = encoding_of(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        before = error.object[: error.start].decode(error.encoding, errors="replace")
        raise ValueError(
            f"line {len((before + '.').splitlines())} of {file} is not valid {error.encoding}; "
            "save it as UTF-8"
        ) from None
    text = re.sub("[\ufeff\0\x1a]", "", text)  # Marks of joined files, padding, DOS's end of file.
    lines = [line.strip() for line in text.splitlines() if line.strip()]
    if not lines:
        raise ValueError(f"{file} has no text to calibrate on")
    return lines


def blocks_of_lines(path: Path) -> Iterator[str]:
    """A file of numbers in pieces of whole lines, each line ending in `\\n` unless it is the last.

    Bytes that cannot be decoded become U+FFFD. Digits are the same in every code page, so only
    labels and comments are garbled by that, and a reader refuses it inside a number.
    """
    start = first_bytes(path)
    module = next((name for magic, name in _DECOMPRESSORS.items() if re.match(magic, start)), "io")
    opener = importlib.import_module(module).open
    with damage_reported(path), opener(path, "rb") as raw:
        encoding = encoding_of(raw.read(_SAMPLE_BYTES))
        raw.seek(0)
        with io.TextIOWrapper(raw, encoding, errors="replace") as text:
            while block := text.read(_BLOCK_CHARACTERS):
                rest = text.readline(_LONGEST_LINE)
                if len(rest) == _LONGEST_LINE:
                    raise ValueError(f"{path} has a line of over {_LONGEST_LINE:,} characters")
                yield (block + rest).replace("\ufeff", "").rstrip("\x1a")
