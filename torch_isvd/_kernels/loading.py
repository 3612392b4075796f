"""Finds, checks and loads the compiled library, or says why that cannot be done."""

import ctypes
import enum
import functools
import sys
import warnings
from collections.abc import Iterator
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path

import torch

from .digest import source_digest

_FOLDER = Path(__file__).parent
_FAILURE_NOTE = "build_failure.txt"  # setup.py leaves this in place of a library.
_REBUILD = "install torch_isvd again to rebuild them"
# `OpenMP` in c/run.c. The libraries of GNU, LLVM and Intel all have these functions.
_OPENMP_NAMES = ("GOMP_parallel", "GOMP_barrier", "omp_get_thread_num", "omp_get_num_threads")


class Kernel(enum.IntEnum):
    """`FOR_EACH_KERNEL` in c/job.h. A library that lists other names is refused."""

    MULTIPLY = 0
    MULTIPLY_TWICE = enum.auto()
    GRAM = enum.auto()
    ORTHONORMALIZE = enum.auto()
    FIX_SIGNS = enum.auto()
    SMALL_EIGH = enum.auto()
    EIGH = enum.auto()
    BATCH_EIGH = enum.auto()
    SOLVE_SHIFTED = enum.auto()
    SOLVE_DISCARDED = enum.auto()
    SMALL_SOLVE_DISCARDED = enum.auto()
    SPLIT_TWICE = enum.auto()
    COMPLEX_ORTHONORMALIZE = enum.auto()
    FIX_PHASES = enum.auto()
    HERMITIAN_SOLVE_SHIFTED = enum.auto()
    PACK_STRIPS = enum.auto()
    SPARSE_MULTIPLY = enum.auto()
    SPARSE_TRANSPOSE = enum.auto()
    TRIDIAGONALIZE = enum.auto()
    FIND_VALUES = enum.auto()
    START_VECTORS = enum.auto()
    FINISH_VECTORS = enum.auto()
    TRANSFORM_VECTORS = enum.auto()
    SMALL_SVD = enum.auto()
    GRAM_VALUES = enum.auto()
    CHECK_TRIPLETS = enum.auto()
    CHECK_PRODUCT = enum.auto()
    CHECK_SOLUTION = enum.auto()
    LANCZOS_STEP = enum.auto()
    CHECK_FACTORS = enum.auto()
    LANCZOS_RUN = enum.auto()
    AVERAGE_PAIR = enum.auto()


class Library:
    """The library at `path`, set to use PyTorch's threads and vectors of up to `most_bytes`.

    The setting holds for the whole process. Raises `OSError` if the file cannot be loaded, and
    `ValueError` if it does not match this package's sources.
    """

    def __init__(self, path: str, *, most_bytes: int = 64) -> None:
        compiled, openmp = ctypes.CDLL(path), _openmp_functions()
        if not _matches_sources(compiled):
            raise ValueError("the library was built from other sources")
        self.path, self.compiled = path, compiled
        self.is_threaded = openmp is not None
        self.vector_bytes = compiled.isvd_configure(openmp, most_bytes)
        self.job_bytes = ctypes.c_int64.in_dll(compiled, "isvd_job_bytes").value
        self.used_bytes = list((ctypes.c_int64 * len(Kernel)).in_dll(compiled, "isvd_used_bytes"))
        """For each kernel, how much of a job its header and its arguments fill."""
        self.run = compiled.isvd_run
        self.run.argtypes = [ctypes.c_char_p]
        self.run_program = compiled.isvd_run_program
        self.run_program.argtypes = [ctypes.c_char_p, ctypes.c_char_p]

    @functools.cached_property
    def has_tiles(self) -> bool:
        return self.vector_bytes == 64 and bool(self.compiled.isvd_ask_for_tiles())


def _matches_sources(compiled: ctypes.CDLL) -> bool:
    try:
        digest = ctypes.c_uint64.in_dll(compiled, "isvd_source_digest").value
        names = ctypes.c_char_p.in_dll(compiled, "isvd_kernel_names").value or b""
    except ValueError:  # An older library has no such symbols.
        return False
    return digest == source_digest() and names.decode().upper().split() == [*Kernel.__members__]


def _openmp_functions() -> "ctypes.Array[ctypes.c_void_p] | None":
    """The functions that the kernels need, all from the OpenMP library that PyTorch's ops use."""
    for scope in _openmp_scopes():
        try:
            found = ctypes.CDLL(scope)
            pointers = [ctypes.cast(found[name], ctypes.c_void_p) for name in _OPENMP_NAMES]
        except (OSError, AttributeError):
            continue
        return (ctypes.c_void_p * len(pointers))(*pointers)
    return None


def _openmp_scopes() -> Iterator[str | None]:
    """Where the dynamic linker looks for PyTorch's OpenMP calls, in its order."""
    if not torch.backends.openmp.is_available():  # Any OpenMP pool would be a second one.
        return
    if sys.platform == "linux":  # A preloaded library wins here. macOS binds to a named library.
        yield None
    # A search in a library covers those that it links to, such as libgomp or macOS's libomp.
    yield from map(str, (Path(torch.__file__).parent / "lib").glob("libtorch_cpu.*"))


def _library_in(folder: Path) -> Path | None:
    paths = (folder / f"_compiled{suffix}" for suffix in EXTENSION_SUFFIXES)
    return next((path for path in paths if path.is_file()), None)


@functools.cache
def _library_or_reason() -> Library | str:
    if (path := _library_in(_FOLDER)) is None:
        return _why_missing()
    try:
        return Library(str(path))
    except OSError as error:
        reason = f"the compiled kernels cannot be loaded on this machine: {error}; {_REBUILD}"
    except ValueError:
        reason = f"the compiled kernels in {path} were built from other sources; {_REBUILD}"
    warnings.warn(f"torch_isvd runs more slowly, because {reason}", RuntimeWarning, stacklevel=1)
    return reason


def _why_missing() -> str:
    if (note := _FOLDER / _FAILURE_NOTE).is_file():
        cause = note.read_text(encoding="utf-8").strip()
        return f"the compiled kernels were not built: {cause}"
    if other := next(_FOLDER.glob("_compiled.*"), None):
        return f"the compiled kernels in {other} are for another Python or machine; {_REBUILD}"
    for entry in sys.path:
        if installed := _library_in(Path(entry, "torch_isvd", "_kernels")):
            return (
                f"Python imported the source folder {_FOLDER.parent}, where the compiled kernels "
                f"were not built, although the copy in {installed.parents[1]} has them; "
                "run from another folder, or install with `pip install -e .`"
            )
    return f"the compiled kernels were not built in {_FOLDER.parent}; `pip install -e .` does that"


def load() -> Library | None:
    """The library, or `None` if there is no usable one. One that is refused causes a warning."""
    found = _library_or_reason()
    return None if isinstance(found, str) else found


def why_not_loaded() -> str:
    """Why `load` gave `None`, and what to do about it."""
    found = _library_or_reason()
    return found if isinstance(found, str) else "the compiled kernels were not built"
