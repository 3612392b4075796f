"""A library that is missing or unusable is noticed, and its cause is named."""

import os
import shutil
import subprocess
import sys
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path

import pytest
import torch

from torch_isvd._kernels import digest, launching, library, loading

ROOT = Path(__file__).parents[2]
NAME = f"_compiled{EXTENSION_SUFFIXES[0]}"
needs_kernels = pytest.mark.skipif(library.load() is None, reason="the kernels were not compiled")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A package with the C sources and no library, which is the only one on the path."""
    folder = tmp_path / "clone/torch_isvd/_kernels"
    shutil.copytree(loading._FOLDER / "c", folder / "c")
    shutil.copy(digest.__file__, folder)
    monkeypatch.setattr(loading, "_FOLDER", folder)
    monkeypatch.setattr(digest, "__file__", str(folder / "digest.py"))
    monkeypatch.setattr(loading, "_library_or_reason", loading._library_or_reason.__wrapped__)
    monkeypatch.setattr(sys, "path", [])
    return folder


@needs_kernels
def test_any_change_to_the_sources_is_noticed(folder):
    shutil.copy(loading._library_in(Path(loading.__file__).parent), folder)
    assert "compiled kernels (" in library.describe()
    with (folder / "c/tuning.h").open("a") as file:
        file.write(" ")
    with pytest.warns(RuntimeWarning, match="other sources"):
        assert "other sources" in library.describe()


@needs_kernels
def test_another_list_of_kernels_is_refused(monkeypatch):
    path = library.load().path
    monkeypatch.setattr(loading, "Kernel", loading.enum.IntEnum("Kernel", "GRAM MULTIPLY"))
    with pytest.raises(ValueError, match="other sources"):
        loading.Library(path)


@needs_kernels
def test_a_launch_with_other_arguments_is_refused():
    with pytest.raises(TypeError, match="GRAM does not take"):
        launching.run(library.Kernel.GRAM, torch.ones(1, 2, 2), batch=1, work=1)


def test_a_file_that_cannot_be_loaded(folder):
    (folder / NAME).write_bytes(b"not a library")
    with pytest.warns(RuntimeWarning, match="cannot be loaded"):
        assert "cannot be loaded" in library.describe()


def test_a_library_for_another_python(folder):
    (folder / "_compiled.cpython-27-vax.so").touch()
    assert "another Python or machine" in library.describe()


def test_a_source_folder_that_hides_an_installed_copy(folder, tmp_path):
    assert "source folder" not in library.describe()
    (installed := tmp_path / "site/torch_isvd/_kernels").mkdir(parents=True)
    (installed / NAME).touch()
    sys.path.append(str(tmp_path / "site"))
    assert f"source folder {folder.parent}" in library.describe()
    assert str(installed.parent) in library.describe()


@pytest.mark.skipif(not shutil.which("cc") or not (ROOT / "setup.py").exists(), reason="builds")
@pytest.mark.parametrize(
    ("compiler", "cause"), [("no-such-compiler", "no C compiler"), ("cc", "broken on purpose")]
)
def test_a_failed_build_goes_on_and_keeps_its_reason(folder, compiler, cause):
    for source in (folder / "c").glob("*.c"):
        source.write_text("#error broken on purpose\n")
    (folder / NAME).write_bytes(b"from an earlier build")
    command = [sys.executable, ROOT / "setup.py", "-q", "build_ext", "--inplace"]
    subprocess.run(command, cwd=folder.parents[1], env=os.environ | {"CC": compiler}, check=True)
    assert cause in library.describe()


@needs_kernels
@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("cc"), reason="preloads a library")
def test_a_preloaded_openmp_library_is_the_one_that_is_used(tmp_path):
    source, preloaded = tmp_path / "openmp.c", tmp_path / "openmp.so"
    source.write_text("""
        int regions;
        void GOMP_parallel(void (*work)(void *), void *data) { regions++; work(data); }
    """)
    subprocess.run(["cc", "-shared", "-fPIC", source, "-o", preloaded], check=True)
    program = """
import ctypes, torch
from torch_isvd._kernels import calls
torch.set_num_threads(2)
A, regions = torch.empty(4, 99, 99), ctypes.c_int.in_dll(ctypes.CDLL(None), "regions")
regions.value = 0
calls.gram(A)
assert regions.value == 1
"""
    environment = os.environ | {"LD_PRELOAD": str(preloaded)}
    subprocess.run([sys.executable, "-c", program], env=environment, check=True)
