"""`decompose_file` on every format, and what it writes."""

import bz2
import gzip
import lzma
import shutil
import tarfile
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from safetensors.torch import load_file, save_file

from testkit.contract import CASES, check_factors, check_values
from testkit.matrices import decaying
from torch_isvd import decompose_file
from torch_isvd._cli import main
from torch_isvd._files import decompose
from torch_isvd._matrices import streamed
from torch_isvd._planning import memory


def _with_zeros_stored(A):
    """SciPy writes a complex matrix with no entries as a real one."""
    return scipy.sparse.coo_array((A.numpy().ravel(), np.indices(A.shape).reshape(2, -1)), A.shape)


WRITERS = {
    "c.npy": lambda path, A: np.save(path, A.numpy()),
    "fortran.npy": lambda path, A: np.save(path, np.asfortranarray(A.numpy())),
    "swapped.npy": lambda path, A: np.save(path, A.numpy().astype(A.numpy().dtype.newbyteorder())),
    "a.safetensors": lambda path, A: save_file({"A": A.contiguous(), "bias": torch.ones(3)}, path),
    "a.npz": lambda path, A: scipy.sparse.save_npz(path, scipy.sparse.csc_array(A.numpy())),
    "a.mtx": lambda path, A: scipy.io.mmwrite(path, _with_zeros_stored(A)),
    "dense.npz": lambda path, A: np.savez_compressed(path, A=A.numpy(), labels=np.array(["a"])),
    "a.pt": lambda path, A: torch.save(A, path),
}


@pytest.fixture(autouse=True)
def _small_panels(monkeypatch):
    monkeypatch.setattr(streamed, "_PANEL_BYTES", 9000)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("name", WRITERS)
def test_contract(name, case, tmp_path):
    def from_file(A, rank):
        WRITERS[name](tmp_path / name, A)
        result = decompose_file(tmp_path / name, rank)
        return result.U, result.S, result.Vh

    for dtype in (torch.float64, torch.complex128 if name == "a.mtx" else torch.complex64):
        check_values(case, from_file, dtype)


@pytest.mark.parametrize("name", ["e4m3fn", "e4m3fnuz", "e5m2", "e5m2fnuz"])
def test_every_float8_of_safetensors(name, tmp_path):
    A = (100 * decaying(50, 60)).to(getattr(torch, f"float8_{name}")).contiguous()
    save_file({"A": A}, tmp_path / "a")
    result = decompose_file(tmp_path / "a", 3)
    check_factors(A.float(), 3, result.U, result.S, result.Vh)


def test_half_precision_integers_and_names(tmp_path):
    A = (1000 * decaying(90, 60)).round().contiguous()
    save_file({"half": A.bfloat16(), "whole": A.int()}, path := tmp_path / "two")
    for name, stored in (("half", A.bfloat16()), ("whole", A)):
        result = decompose_file(path, 3, name=name)
        check_factors(stored, 3, result.U, result.S, result.Vh)
    with pytest.raises(ValueError, match=r"name one of its 2 matrices.*half"):
        decompose_file(path, 3)


def test_command_writes_the_factors_and_counts_passes(tmp_path, capsys):
    np.save(source := tmp_path / "a.npy", A := decaying(90, 60))
    for name, read, refine in (
        ("out.NPZ", np.load, 0),
        ("out", load_file, 3),
        ("out.safetensors", load_file, 3),
        ("out.pt", torch.load, 3),
    ):
        options = ["--rank", "3", "--refine", str(refine), "-o", str(tmp_path / name)]
        assert main(["decompose", str(source), *options]) == 0
        assert f"passes: {2 + 2 * refine}" in capsys.readouterr().out
        factors = [torch.as_tensor(read(tmp_path / name)[key]) for key in ("U", "S", "Vh")]
        check_factors(A, 3, *factors, rtol=1e-2 if refine else 0.2)
    with pytest.raises(ValueError, match="part of the input"):
        decompose_file(source, 3, output=source)


@pytest.mark.parametrize("share", [0, 0.001, 0.5, 1])
@pytest.mark.parametrize("name", WRITERS)
def test_cut_off_file_is_refused_and_writes_nothing(name, share, tmp_path):
    WRITERS[name](path := tmp_path / name, decaying(90, 60))
    path.write_bytes(path.read_bytes()[: int(share * (path.stat().st_size - 3))])
    with pytest.raises(ValueError, match=r"cut off|is not a \.npy"):
        decompose_file(path, 3, output=tmp_path / "out")
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("array", "message"),
    [(np.ones(5), "shape"), (np.array([["a"]]), "dtype"), (np.full((4, 4), np.nan), "non-finite")],
)
def test_wrong_contents(array, message, tmp_path):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(ValueError, match=message):
        decompose_file(tmp_path / "a.npy", 1)


def test_two_passes_however_many_sketches(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "_GROUP_BYTES", 100_000)
    np.save(tmp_path / "a.npy", decaying(90, 60))
    assert decompose_file(tmp_path / "a.npy", 3, refine=0, sketches=12).passes == 2


def test_sparse_file_with_an_index_out_of_range(tmp_path):
    A = scipy.sparse.csr_array(np.eye(4))
    A.indices[-1] = 4
    scipy.sparse.save_npz(tmp_path / "a.npz", A)
    with pytest.raises(ValueError, match="cannot read"):
        decompose_file(tmp_path / "a.npz", 1)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("old.pt", lambda path, A: torch.save(A, path, _use_new_zipfile_serialization=False)),
        ("nested.pth", lambda path, A: torch.save({"epoch": 3, "model": {"w": A}}, path)),
        ("parameter.pt", lambda path, A: torch.save(torch.nn.Parameter(A.T.contiguous().T), path)),
        ("sparse.pt", lambda path, A: torch.save(A.to_sparse(), path)),
        ("integers.pt", lambda path, A: torch.save(A.long(), path)),
        ("fortran.npz", lambda path, A: np.savez(path, np.asfortranarray(A.numpy()))),
        ("integers.npz", lambda path, A: np.savez(path, A.numpy().astype(">i4"))),
        ("a.csv", lambda path, A: np.savetxt(path, A.numpy(), delimiter=",")),
        ("a.txt.gz", lambda path, A: np.savetxt(path, A.numpy(), header="made by NumPy")),
    ],
)
def test_other_forms_of_a_matrix(name, write, tmp_path):
    write(tmp_path / name, A := (1000 * decaying(90, 60)).round())
    result = decompose_file(tmp_path / name, 3)
    check_factors(A, 3, result.U, result.S, result.Vh)


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_compressed_matrix_market(module, tmp_path):
    WRITERS["a.mtx"](tmp_path / "a.mtx", A := decaying(30, 20))
    packed = module.compress((tmp_path / "a.mtx").read_bytes())
    (path := tmp_path / "packed").write_bytes(packed)
    result = decompose_file(path, 3)
    check_factors(A, 3, result.U, result.S, result.Vh)
    path.write_bytes(packed[:-5])
    with pytest.raises(ValueError, match="cut off"):
        decompose_file(path, 3)


@pytest.mark.parametrize("magic", [b"PK", b"\x1f\x8b", b"\x80\x02", b"\xff\xfe"])
def test_safetensors_whose_length_spells_another_format(magic, tmp_path):
    header = b'{"A":{"dtype":"F32","shape":[1,1],"data_offsets":[0,4]}}'
    padded = header.ljust(int.from_bytes(magic, "little"))
    (tmp_path / "a").write_bytes(magic + bytes(6) + padded + np.float32(-7).tobytes())
    assert decompose_file(tmp_path / "a", 1).S.tolist() == [7]


class Custom:
    pass


def _tar(path):
    with tarfile.open(path, "w:gz") as archive:
        archive.addfile(tarfile.TarInfo("a/a.mtx"))


def _spreadsheet(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("xl/workbook.xml", "")


@pytest.mark.parametrize(
    ("name", "write", "message"),
    [
        ("a.npy", lambda path: np.save(path, np.ones((2, 2, 2))), "shape"),
        ("a.npy", lambda path: np.save(path, np.ones((0, 2))), "shape"),
        ("a.npy", lambda path: np.save(path, np.array([[None]])), "dtype object"),
        ("a.npz", lambda path: np.savez(path, a=np.eye(2), b=np.eye(2)), "such as a, b"),
        ("a.pt", lambda path: torch.save({"epoch": 1}, path), "no matrix"),
        ("a.pt", lambda path: torch.save(Custom(), path), "Python object .*Custom"),
        ("a.pt", lambda path: torch.save(torch.eye(2, device="meta"), path), "without its data"),
        ("a.pt", lambda path: torch.save(torch.eye(2), path, pickle_protocol=4), "protocol 4"),
        ("a.pt", lambda path: torch.save(torch.nested.nested_tensor([[1.0]]), path), "nested"),
        ("a.tar.gz", _tar, "tar archive"),
        ("a.xlsx", _spreadsheet, "save it as CSV"),
        ("a.pt", lambda path: path.write_text("version https://git-lfs.example/v1"), "Git LFS"),
    ],
)
@pytest.mark.filterwarnings("ignore:Detected pickle protocol", "ignore:.*nested tensors")
def test_sound_file_of_the_wrong_kind_is_not_called_damaged(name, write, message, tmp_path):
    write(tmp_path / name)
    with pytest.raises(ValueError, match=message) as raised:
        decompose_file(tmp_path / name, 1)
    assert "cut off" not in str(raised.value)


@pytest.mark.parametrize(
    ("output", "message"),
    [
        ("x.csv", "as .csv"),
        ("x.safetensors", "cannot hold torch.complex128"),
        ("missing/x.npz", "does not exist"),
        ("x.npz", "has 10 free"),
    ],
)
def test_what_would_stop_the_writing_is_found_first(output, message, tmp_path, monkeypatch):
    np.save(source := tmp_path / "a.npy", np.eye(4) + 1j)
    monkeypatch.delattr(decompose, "_decompose")
    nearly_full = shutil.disk_usage(tmp_path)._replace(free=10)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: nearly_full)
    with pytest.raises((ValueError, OSError), match=message):
        decompose_file(source, 1, output=tmp_path / output)
    assert list(tmp_path.iterdir()) == [source]


def test_panels_go_to_the_device():
    A = streamed.Streamed((5, 4), torch.float32, lambda a, b: torch.ones(b - a, 4), "meta")
    assert A.right(torch.ones(1, 2, 4, device="meta")).shape == (1, 2, 5)
    assert {panel.device.type for _, panel in A._panels()} == {"meta"}
