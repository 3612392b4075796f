"""CSV and TSV: the clean table's numbers, or a message with the line."""

import csv
import io

import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from .reading import ENCODINGS, read

CLEAN = [[1.5, -2000.25], [4.0, 0.5], [-7.0, 8.0]]


@pytest.mark.parametrize(
    "text",
    [
        "1.5,-2000.25\n4,.5\n-7,8",
        "a,b\r1.5, -2000.25\r4, 0.5\r-7, +8\r\x1a",
        ",0,1\n0,1.5,-2000.25\n1,4,0.5\n2,-7,8\n",  # pandas
        '"a" "b"\n"1" 1.5 -2000.25\n"2" 4 0.5\n"3" -7 8\n',  # R
        ",Unnamed: 0,a,b\n0,0,1.5,-2000.25\n1,1,4,0.5\n2,2,-7,8\n",  # pandas, saved twice
        ",2020,2024\nx,1.5,-2000.25\ny,4,0.5\nz,-7,8\n",
        "sep=;\nBericht 2024;;\n;;\nName;a;b\nx;1,5;-2.000,25\n;;\ny;4;0,5\nz;-7;8;\n",
        ',,\n,a,b\n,1.5,"-2,000.25"\n,4,0.5\n,-7,8\n',
        "day\ta\tb\n2 Jan 2024\t1,5\t\u22122\u00a0000,25\n3 Jan 2024\t4\t0,5\n4 Jan 2024\t-7\t8\n",
        "when,who,a,b\n2024-01-02,x,1.5,-2000.25\n2024-01-03,y,4,0.5\n2024-01-04,z,-7,8\n",
        "# a note, 1, 2\n  1.5D0   -2.00025D+3\n  4   5e-1\n -7   8\n",
        "é\0,ü\n1.5,-2000.25\n4,0.5\n-7,8\n".encode("cp1252"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_forms_of_one_table(text):
    assert read(text) == CLEAN


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n\n1,5\n3,\n", "line 4, column 2 .* is empty"),
        (",2.5,3\n4,5,6\n9,8,7\n", "line 1, column 1 .* is empty"),
        ("1,5\n3,4,9\n", "line 2 .* has 3 cells, not 2"),
        ("NA,NA\n3,4\n", "line 1, column 1 .* 'NA'"),
        ("1.5,oops\n3,4\n", "line 1, column 2 .* 'oops'"),
        ("a,b\n12%,1\n15%,7\n", "line 2, column 1 .* '12%'"),
        ("a,b\n$5,1\n$9,7\n", "line 2, column 1"),
        ("a,b\nTrue,1\nFalse,7\n", "line 2, column 1"),
        ("a,b\n1,1_0\n", "line 2, column 2"),
        ("1,1e999\n", "line 1, column 2"),
        ("1,5;2\n3;4.5\n", "line 2, column 2 .* decimal mark is ','"),
        ("a,b,c\nx,1,5\ny,3,4\nTotal,4,9\n", "line 4 .* totals"),
        ("a,b,c\nx,1,5\ny,3,4\n,4,9\n", "line 4 .* totals"),
        (",a,a\n,1,2\n0,1.5,2\n1,3,4\n", "line 2 .* may be a header"),
        ("a,b,c\n1.5,2,x\n", "line 2, column 3 .* --drop-column 3$"),
        ("a,b\n", "no numbers"),
        ("1.5:2\n", "--separator"),
        ("% a\n%%MatrixMarket matrix coordinate real general\n% b\n2 2 1\n1 1 1\n", "banner"),
    ],
)
def test_faults_name_their_line(text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "option", "readings"),
    [
        ("0,1\n2.5,7\n", "header", {True: [[2.5, 7]], False: [[0, 1], [2.5, 7]]}),
        ("n,a\n0,.5\n1,9\n", "index", {True: [[0.5], [9]], False: [[0, 0.5], [1, 9]]}),
        ("index,a\n9.5,1\n", "index", {True: [[1]], False: [[9.5, 1]]}),
        ("x\n1,5\n7,25\n", "decimal", {",": [[1.5], [7.25]], ".": [[1, 5], [7, 25]]}),
        ("1,234;5\n", "decimal", {",": [[1.234, 5]], ".": [[1234, 5]]}),
        ("1.234\t5\n", "decimal", {".": [[1.234, 5]], ",": [[1234, 5]]}),
    ],
)
def test_doubt_is_refused_until_an_option_settles_it(text, option, readings):
    with pytest.raises(ValueError, match=rf"line \d.*--{option}"):
        read(text)
    assert {value: read(text, **{option: value}) for value in readings} == readings


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("name,a\nSample 1,5\nSample 2,7\n", [[5], [7]]),
        ("group,name,a\nx,Lot 1,5\ny,Lot 2,7\n", [[5], [7]]),
        ("name a b\nx 1,5 3\ny 2,7 4\n", [[1.5, 3], [2.7, 4]]),
        ("x 1,5 2,5\ny 3,5 4,5\n", [[1.5, 2.5], [3.5, 4.5]]),
    ],
)
@pytest.mark.filterwarnings("error")
def test_comma_and_space_on_one_line(text, expected):
    assert read(text) == expected


@pytest.mark.parametrize("text", ["x 1,5\ny -2,7\n", "name value\nx 1,5\ny -2,7\n"])
@pytest.mark.filterwarnings("error")
def test_comma_that_may_be_decimal_is_not_split_in_silence(text):
    with pytest.warns(UserWarning, match="'x 1,5' is read as .* --decimal"):
        assert read(text) == [[5], [7]]
    assert (read(text, decimal=","), read(text, decimal=".")) == ([[1.5], [-2.7]], [[5], [7]])


def test_date_that_ends_in_a_number_keeps_its_reading():
    with pytest.warns(UserWarning, match="the label 'Jan 2 2024'"):
        assert read("Jan 2 2024,5\nJan 9 2024,7\n") == [[5], [7]]


def test_integers_that_count_up_are_data_with_a_warning():
    with pytest.warns(UserWarning, match="line 1 .* counts up"):
        assert read("1,2,3\n9,5,6\n") == [[1, 2, 3], [9, 5, 6]]


@pytest.mark.parametrize(
    ("text", "option", "expected", "if_stated"),
    [
        ("gene,10,50\nx,1.5,2\n", "header", [[10, 50], [1.5, 2]], [[1.5, 2]]),
        ("a,b\n5 kg,1\n7.5 kg,9\n", "index", [[1], [9]], [[1], [9]]),
    ],
)
def test_slight_doubt_warns_until_an_option_settles_it(text, option, expected, if_stated, recwarn):
    assert read(text) == expected
    assert f"--{option}" in str(recwarn.pop(UserWarning).message)
    assert (read(text, **{option: True}), recwarn.list) == (if_stated, [])


def test_rows_beyond_the_sample_are_read_and_checked():
    text = "7,5\n" * 15_000
    assert read(text + "0.5,2\n") == [[7, 5]] * 15_000 + [[0.5, 2]]
    with pytest.raises(ValueError, match="line 15001, column 1"):
        read(text + "x,2\n")


NUMBERS = st.floats(allow_nan=False, allow_infinity=False)
LABELS = st.text('abé中 ,;"', max_size=5).map("x{}".format)


@given(
    st.integers(2, 4).flatmap(
        lambda n: st.lists(st.lists(NUMBERS, min_size=n, max_size=n), min_size=1, max_size=4)
    ),
    st.sampled_from(",;\t|"),
    st.sampled_from(".,"),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    st.sampled_from(ENCODINGS),
    st.none() | LABELS,
    st.none() | LABELS,
)
@pytest.mark.filterwarnings("ignore:.*may hold labels")
def test_whatever_is_saved_is_read_back(rows, separator, decimal, end, encoding, header, label):
    assume(separator != decimal)
    cells = [[f"{value:.17e}".replace(".", decimal) for value in row] for row in rows]
    cells = [[label, *row] for row in cells] if label else cells
    writer = csv.writer(text := io.StringIO(), delimiter=separator, lineterminator=end)
    writer.writerows([[header] * len(cells[0]), *cells] if header else cells)
    assert read(text.getvalue().encode(encoding)) == rows
