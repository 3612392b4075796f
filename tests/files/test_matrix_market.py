"""Matrix Market: every number is read whole, or its line is named."""

import io

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from torch_isvd._files import text

from .reading import ENCODINGS, read

START = "%%MatrixMarket matrix coordinate real general\n% a note\n2 2 2\n1 1 1.5\n"


@pytest.fixture(autouse=True)
def _small_blocks(monkeypatch):
    monkeypatch.setattr(text, "_BLOCK_CHARACTERS", 20)


@pytest.mark.parametrize(
    "last",
    ["2 2 2.5D-01\n", "2\t2\t+.25 \n\n", "% why\n\n  2  2  25d-2 % this\n", "2 2 0.025E+1\n"],
)
def test_spellings_of_a_number(last):
    assert read(START + last) == [[1.5, 0], [0, 0.25]]


def test_fraction_in_a_file_of_integers_is_not_cut():
    assert read(START.replace("real", "INTEGER") + "2 2 3\n") == [[1.5, 0], [0, 3]]


@pytest.mark.parametrize(
    "last", ["2 2 1,5", "2 2 1.5x", "2 2 1.5.2", "2 2 1 5", "2 2", "2.5 2 1", "2 2 0x1", "2 2 1\0"]
)
def test_line_that_scipy_would_misread(last):
    with pytest.raises(ValueError, match=r"line 5 .* should be 3 finite numbers"):
        read(START + last + "\n")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (START, "cut off: it has 1 of the 2"),
        (START + "2 2 1\n2 1 1\n", "more entries"),
        (START + "3 2 1\n", "entry 2: Row index"),
        (START.replace("2 2 2", "2 2"), "line 3 .* rows, columns, entries"),
        (START.replace("general", "symmetric").replace("2 2 2", "2 3 1"), "is 2 x 3"),
        (START.replace("general", "symmetric").replace("1 1 1.5", "1 2 5\n2 1 5"), "both 2 1 and"),
    ],
)
def test_header_and_entries_disagree(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_last_line_without_an_end_is_read_with_a_warning():
    with pytest.warns(UserWarning, match="no line end"):
        assert read(START + "2 2 0.25") == [[1.5, 0], [0, 0.25]]


@given(
    arrays(st.sampled_from([float, complex, int]), (3, 3), elements=st.integers(-99, 99)),
    st.sampled_from(["general", "symmetric", "skew-symmetric", "hermitian"]),
    st.sampled_from([np.asarray, scipy.sparse.coo_array]),
    st.sampled_from(["\n", "\r\n", "\r", " \n\n"]),
    st.sampled_from(ENCODINGS),
)
def test_whatever_scipy_writes_is_read_back(A, symmetry, layout, end, encoding):
    A = A * {"f": 0.125, "c": 0.5 + 1j, "i": 1}[A.dtype.kind]
    mirrored = {"general": 0, "symmetric": A.T, "skew-symmetric": -A.T, "hermitian": A.T.conj()}
    A = A + mirrored[symmetry]
    scipy.io.mmwrite(file := io.BytesIO(), layout(A), symmetry=symmetry)
    assert read(file.getvalue().decode().replace("\n", end).encode(encoding)) == A.tolist()
