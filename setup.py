"""Builds the C kernels, which setup.cfg cannot describe.

If they cannot be built, the install goes on and the reason is kept for `library.describe()`.
"""

import os
import runpy
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from glob import glob
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import BaseError, CCompilerError

FOLDER = Path("torch_isvd/_kernels")
FAILURE_NOTE = "build_failure.txt"  # _kernels/loading.py reads it.
ERROR_LINES = 5  # Of a compiler's output, the first errors say the most.
# The loops are vectorised by hand, and the compiler's own attempts slow down the short ones.
FLAGS = ["-std=gnu11", "-O3", "-g0", "-fno-tree-vectorize", "-ffp-contract=fast", "-fno-math-errno"]


def in_parallel(compile_files):
    """setuptools compiles an extension's files one after another, which takes minutes."""

    def compile_each(sources, **options):
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            objects = pool.map(lambda source: compile_files([source], **options), sources)
            return [name for names in objects for name in names]

    return compile_each


class BuildKernels(build_ext):
    """Leaves either a library built from the present sources, or a note that says why not."""

    def run(self):
        self.force = True  # File times do not show whether an earlier build had these sources.
        self.failure = None
        super().run()
        in_place = self.inplace or getattr(self, "editable_mode", False)
        folder = FOLDER if in_place else Path(self.build_lib, FOLDER)
        (folder / FAILURE_NOTE).unlink(missing_ok=True)
        if self.failure:
            self.warn(f"torch_isvd will run more slowly, without its kernels: {self.failure}")
            folder.mkdir(parents=True, exist_ok=True)
            (folder / FAILURE_NOTE).write_text(self.failure, encoding="utf-8")
            (folder / Path(self.get_ext_filename(kernels.name)).name).unlink(missing_ok=True)

    def build_extension(self, ext):
        Path(self.get_ext_fullpath(ext.name)).unlink(missing_ok=True)
        if self.compiler.compiler_type == "msvc":
            self.failure = "they use the vector extensions of GCC and Clang, which MSVC lacks"
        elif not shutil.which(command := self.compiler.compiler_so[0]):
            self.failure = f"no C compiler was found ({command}); install GCC or Clang"
        else:
            try:
                self.compiler.compile = in_parallel(self.compiler.compile)
                super().build_extension(ext)
            except (BaseError, CCompilerError) as error:
                self.failure = f"the compiler failed: {self.compiler_errors(ext) or error}"

    def compiler_errors(self, ext):
        """setuptools does not keep the compiler's output, so this compiles once more."""
        for source in ext.sources:
            command = [*self.compiler.compiler_so, *FLAGS, "-c", source, "-o", os.devnull]
            done = subprocess.run(command, capture_output=True, text=True, errors="replace")
            if done.returncode:
                lines = done.stderr.splitlines()
                return "\n".join(([x for x in lines if "error" in x] or lines)[:ERROR_LINES])
        return ""


digest = runpy.run_path(str(FOLDER / "digest.py"))["source_digest"]()
kernels = Extension(
    "torch_isvd._kernels._compiled",  # Plain C, which ctypes loads.
    sorted(glob(f"{FOLDER}/c/*.c")),
    depends=sorted(glob(f"{FOLDER}/c/*.h")),
    define_macros=[("SOURCE_DIGEST", f"{digest}u")],
    extra_compile_args=FLAGS,
    optional=True,
)
setup(ext_modules=[kernels], cmdclass={"build_ext": BuildKernels})
