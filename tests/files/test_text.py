"""Calibration text in any Unicode encoding."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from torch_isvd._files.text import read_lines

from .reading import ENCODINGS

SAMPLES = [
    "The café is open.\nAnd so on\n",
    "Это первая строка.\nА это вторая\n",
    "这是第一行文字。\n这是第二行，也一样。\n",
]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("text") / "text"


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("text", SAMPLES)
def test_encodings(text, encoding, path):
    path.write_bytes(text.encode(encoding))
    assert read_lines(path) == text.splitlines()


@given(st.sampled_from(SAMPLES), st.lists(st.integers(0, 30), max_size=3), st.integers(0, 600))
def test_stray_nuls_and_padding_change_nothing(path, text, places, padding):
    strayed = text
    for place in places:
        strayed = strayed[:place] + "\0" + strayed[place:]
    path.write_bytes(strayed.encode() + bytes(padding))
    assert read_lines(path) == text.splitlines()


def test_code_page_is_refused_with_its_line(path):
    path.write_bytes("one\rtwo\rcafé au lait\r".encode("cp1252"))
    with pytest.raises(ValueError, match=r"line 3 .* UTF-8"):
        read_lines(path)
