"""Numbers that may be labels are neither kept nor dropped in silence."""

import pytest
import torch

from torch_isvd import decompose_file

from ..cli.running import error_of, run
from .reading import read

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DATA = torch.randn(6, 6, generator=torch.Generator().manual_seed(0)).double()
LABELS = {
    "wavelengths": [400.5, 401, 401.5, 402, 402.5, 403],
    "falling wavenumbers": [4000.1, 3200.7, 1650.2],
    "times among the data's values": [0, 0.1, 0.2],
    "uneven times": [0.01, 0.1, 0.15, 0.7, 1.1],
    "timestamps": [1_700_000_000, 1_700_000_007],
    "years of a panel": [2021, 2019, 2021, 2019],
    "doses": [0, 0, 1, 1, 5, 5],
    "after a placeholder": [999, 0.1, 0.2, 0.4, 0.8, 1.6],
}


def text_of(rows):
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


@pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)
@pytest.mark.parametrize("option", ["header", "index"])
def test_labels_that_are_read_as_data_warn(labels, option):
    data = DATA[:, : len(labels)]
    whole = torch.cat([torch.tensor([labels], dtype=torch.float64), data])
    whole, data = (x.tolist() if option == "header" else x.T.tolist() for x in (whole, data))
    settled = {"index" if option == "header" else "header": False}
    with pytest.warns(UserWarning, match=f"may hold labels.*--{option}"):
        assert read(text_of(whole), **settled) == whole
    assert read(text_of(whole), **settled, **{option: False}) == whole
    assert read(text_of(whole), **settled, **{option: True}) == data


@pytest.mark.parametrize("name", ["Time (s)", "id"])
def test_numeric_labels_beside_other_labels(name):
    text = f"who,{name},a\nx,3.0,0.5\ny,1.0,7\n"
    with pytest.warns(UserWarning, match="column 2 .* --drop-column 2, or keep it with --index"):
        assert read(text) == [[3, 0.5], [1, 7]]
    assert read(text, index=True) == [[3, 0.5], [1, 7]]
    assert read(text, drop_columns=[2]) == [[0.5], [7]]


@pytest.mark.parametrize(
    "matrix",
    [DATA, (DATA * 9).round(), torch.eye(6), 1 / (torch.arange(6.0) + torch.arange(1, 7)[:, None])],
)
def test_plain_matrices_are_quiet(matrix):
    assert read(text_of(matrix.tolist())) == matrix.tolist()


@pytest.mark.parametrize(
    ("text", "settled"),
    [
        ("index,a,b\n50,1.5,2\n7,4,3\n", {"index": True}),
        ("Unnamed: 0,a,b\n5,1.5,2\n9,4,3\n", {"index": True}),
        (",a,b\n0.5,1.5,2\n0.7,4,3\n", {"index": True}),
        (",,a,b\nx,4,1.5,2\nx,2,4,3\n", {"drop_columns": [2]}),
        ("sample_id,userId,a,b\n17,3,1.5,2\n40,3,4,3\n", {"drop_columns": [1, "userId"]}),
        (",8.5,7\nx,1.5,2\ny,4,3\n", {"header": True}),
    ],
)
def test_numbers_that_are_skipped_warn(text, settled):
    with pytest.warns(UserWarning, match="has numbers .* skipped as"):
        assert read(text) == [[1.5, 2], [4, 3]]
    assert read(text, **settled) == [[1.5, 2], [4, 3]]


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("a,class,b,note\n1.5,7,2,x\n4,9,3,\n", ["class", "4"]),
        ("n,a,b\n0,1.5,2\n1,4,3\n", ["n"]),
        ("a,b,c\nx,1.5,NA,2\ny,4,0.1,3\n", ["b"]),  # R's header has no cell for the labels.
        (";a;b;c\n;1,5;2;0.5\n;4;3;0.1\n", [4]),
    ],
)
def test_dropped_columns(text, columns):
    assert read(text, drop_columns=columns) == [[1.5, 2], [4, 3]]


def test_a_name_in_a_header_that_is_one_cell_short():
    text = "a,b,c\n5,1.5,2.5,3.5\n19,4,6,8\n12,1,0,2\n"
    assert read(text, index=True, drop_columns="b") == [[1.5, 3.5], [4, 8], [1, 2]]
    with pytest.raises(ValueError, match="one cell short"):
        read(text, drop_columns="b")


def test_command_says_what_it_read_and_left_out(tmp_path):
    (path := tmp_path / "a.csv").write_text("Trial\nwho,a,b,class\nx,3,0,u\ny,0,4,v\nz,0,0,u\n")
    words = "decompose", path, "--rank", 1, "-o", tmp_path / "out.npz"
    assert run(*words, "--drop-column", "class")[1].splitlines()[:2] == [
        "matrix: 3 x 2",
        "left out: line 1 (a title); line 2 (the header); column 1 ('who', labels); "
        "column 4 ('class', dropped)",
    ]
    for column in ("klass", 0, 5):
        assert "from 1 to 4, or a name, such as 'who'" in error_of(*words, "--drop-column", column)
    assert decompose_file(path, 1, drop_columns="class").S.item() == pytest.approx(4)
    with pytest.raises(ValueError, match="no numbers beside"):
        decompose_file(path, 1, drop_columns=[2, 3, 4])
    with pytest.raises(TypeError, match="drop_columns"):
        decompose_file(path, 1, drop_columns=[1.5])


WORDS = ["the", ",", '"', "1990", "#", "-", "nan", "\u00a0", "sep=;", "of"]
VECTORS = torch.randn(50, 4, generator=torch.Generator().manual_seed(0)).tolist()


def vector_lines(words):
    return "".join(
        f"{x} {' '.join(map(str, row))} \n" for x, row in zip(words, VECTORS, strict=True)
    )


@pytest.mark.parametrize("counts", ["", "50 4\n"])
def test_word_vectors(counts):
    assert read(counts + vector_lines([*(WORDS * 5)[:-1], ". . ."])) == VECTORS


def test_word_vectors_named_by_numbers_or_damaged():
    text = vector_lines(range(50))
    assert read("50 4\n" + text) == VECTORS
    with pytest.warns(UserWarning, match="promises 51 words"):
        assert read("51 4\n" + text) == VECTORS
    with pytest.raises(ValueError, match=r"line 52 .* has 6 cells"):
        read(f"51 4\n{text}x 1 2 3 4 5\n")
    with pytest.raises(ValueError, match=r"line 52, column 5 .* is empty"):
        read(f"51 4\n{text}x 1 2 3\n")


@pytest.mark.parametrize("separator", " ;")
@pytest.mark.parametrize(
    ("text", "message", "matrix"),
    [
        ("x 2001 1.5\ny 2019 4\n", "column 2 .* has years", [[2001, 1.5], [2019, 4]]),
        ("5kg 1.5 2\n7kg 4 3\n", "with a unit", [[1.5, 2], [4, 3]]),
    ],
)
def test_table_that_looks_like_word_vectors_warns_like_any_other(text, message, matrix, separator):
    text = text.replace(" ", separator)
    with pytest.warns(UserWarning, match=message):
        assert read(text) == matrix
    assert read(text, index=True) == matrix


def test_line_that_may_be_a_comment_or_a_word():
    with pytest.warns(UserWarning, match="line 3 .* the word '#'"):
        assert read("x 1.5 2\ny 4 3\n# 0.5 1\n# a note\n") == [[1.5, 2], [4, 3]]


def test_thousands_grouped_by_spaces_are_not_word_vectors():
    assert read("x;1 234 567\ny;2 345 678\n") == [[1234567], [2345678]]
