"""Files that promise more than they hold or than fits, and files damaged at random."""

import contextlib
import gzip
import io
import json
import os
import zipfile
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_isvd import decompose_file
from torch_isvd._files import guards, text

from .reading import read

BANNER = "%%MatrixMarket matrix coordinate real general\n"


@contextlib.contextmanager
def memory_cap():
    """Allow 1 GB more, so that an allocation that comes before its check fails."""
    resource = pytest.importorskip("resource")
    if not (usage := Path("/proc/self/statm")).exists():
        pytest.skip("needs Linux")
    old = resource.getrlimit(resource.RLIMIT_AS)
    now = int(usage.read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (now + 2**30, old[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_AS, old)


def saved(write, *arguments, **keywords):
    write(file := io.BytesIO(), *arguments, **keywords)
    return file.getvalue()


def torch_saved(content, **keywords):
    return saved(lambda file: torch.save(content, file, **keywords))


def zipped(file, members):
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)


HUGE = (10**6, 10**6)
HUGE_NPY = saved(
    np.lib.format.write_array_header_1_0, {"descr": "<f8", "fortran_order": False, "shape": HUGE}
)
HUGE_HEADER = json.dumps({"A": {"dtype": "F32", "shape": HUGE, "data_offsets": [0, 4 * 10**12]}})
LONG = scipy.sparse.coo_array(([1.0], ([0], [0])), shape=(2 * 10**9, 2))
LONG_TENSOR = torch.sparse_coo_tensor([[0], [0]], [1.0], LONG.shape, check_invariants=True)
OLD_FORMAT = {"_use_new_zipfile_serialization": False}
# A storage of 251 numbers, whose length is rewritten from one byte to four.
HUGE_OLD_PT = torch_saved(torch.ones(251), **OLD_FORMAT).replace(b"K\xfb", b"J\xff\xff\xff\x7f", 1)
OVERSIZED = {
    "old pt": (HUGE_OLD_PT, "take 8,589,934,588 bytes"),
    "npy": (HUGE_NPY, "cut off"),
    "npy header": (b"\x93NUMPY\x02\x00\xff\xff\xff\xff{", "cut off"),
    "npz": (saved(zipped, {"A.npy": HUGE_NPY}), "cut off"),
    "safetensors": (len(HUGE_HEADER).to_bytes(8, "little") + HUGE_HEADER.encode(), "cut off"),
    "entries": (f"{BANNER}2 2 2000000000\n1 1 1\n".encode(), "1 of the 2000000000"),
    "packed": (gzip.compress(f"{BANNER}2 2 2000000000\n1 1 1\n".encode()), "1 of the"),
    "array": (b"%%MatrixMarket matrix array real general\n50000 50000\n1\n", "1 of the"),
    "long mtx": (f"{BANNER}2 2000000000 1\n1 1 1\n".encode(), "max_memory allows"),
    "long npz": (saved(scipy.sparse.save_npz, LONG), "max_memory allows"),
    "long pt": (torch_saved(LONG_TENSOR), "max_memory allows"),
    "expanded pt": (torch_saved(torch.ones(1).expand(HUGE)), "can spare"),
}


@pytest.mark.parametrize("name", OVERSIZED)
def test_sizes_are_checked_before_allocation(name, tmp_path):
    content, message = OVERSIZED[name]
    (tmp_path / "a").write_bytes(content)
    with memory_cap(), pytest.raises((ValueError, MemoryError), match=message):
        decompose_file(tmp_path / "a", 1, max_memory=10**7)


def test_what_is_held_whole_must_fit_the_machine(monkeypatch):
    archive = zipfile.ZipFile(io.BytesIO(torch_saved(torch.zeros(100, 100))))
    repacked = saved(zipped, {name: archive.read(name) for name in archive.namelist()})
    monkeypatch.setattr(guards, "device_memory", lambda device: 10_000)
    for content in (
        repacked,
        gzip.compress(b"7,5\n" * 1000),
        gzip.compress(f"{BANNER}2 2 1000\n".encode() + b"1 1 1\n" * 1000),
        saved(scipy.sparse.save_npz, scipy.sparse.csr_array(np.ones((40, 40)))),
    ):
        with pytest.raises(MemoryError, match="can spare 10,000"):
            read(content)


def test_every_storage_of_an_old_file_is_counted_once():
    shared = torch.eye(50)
    content = {"a": shared, "b": shared[0], "c": torch.ones(100), "d": torch.ones(10).double()}
    saved_whole = torch_saved(content, **OLD_FORMAT)
    assert read(saved_whole) == shared.tolist()
    with pytest.raises(ValueError, match="take 10,480 bytes"):
        read(saved_whole[:-100])


def test_endless_line(monkeypatch):
    monkeypatch.setattr(text, "_LONGEST_LINE", 1000)
    with pytest.raises(ValueError, match="line of over 1,000"):
        read(gzip.compress(b"1" * 2**21))


def test_sparse_tensor_with_an_index_out_of_range():
    wild = torch.sparse_coo_tensor([[9], [0]], [1.0], (2, 2), check_invariants=False)
    with pytest.raises(ValueError, match="damaged"):
        read(torch_saved(wild))


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_pipe_is_refused_and_not_waited_for(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(ValueError, match="pipe or socket"):
        decompose_file(tmp_path / "pipe", 1)


A = np.array([[1.5, 0, 2], [0, -4, 8]])
SOUND = {
    "npy": saved(np.save, A),
    "npz": saved(np.savez_compressed, A),
    "sparse": saved(scipy.sparse.save_npz, scipy.sparse.csr_array(A), compressed=False),
    "safetensors": safetensors.torch.save({"A": torch.tensor(A)}),
    "pt": torch_saved(torch.tensor(A)),
    "old pt": torch_saved(torch.tensor(A), **OLD_FORMAT),
    "mtx": f"{BANNER}2 3 4\n1 1 1.5\n1 3 2\n2 2 -4\n2 3 8\n".encode(),
    "csv": b'n,a,b,c\n"x",1.5,0,2\ny,0,-4,8\n',
    "gzip": gzip.compress(b"1.5,0,2\n0,-4,8\n", mtime=0),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", SOUND)
@settings(max_examples=60)
@given(data=st.data())
def test_damage_gives_a_matrix_or_an_error_that_names_the_file(name, data):
    content = bytearray(SOUND[name])
    assert read(content) == A.tolist()
    for _ in range(data.draw(st.integers(1, 3))):
        content[data.draw(st.integers(0, len(content) - 1))] = data.draw(st.integers(0, 255))
    try:
        outcome = read(content[: data.draw(st.none() | st.integers(0, len(content)))])
    except (ValueError, MemoryError) as error:
        outcome = str(error)
    assert f"{os.sep}a" in outcome if isinstance(outcome, str) else np.ndim(outcome) == 2
