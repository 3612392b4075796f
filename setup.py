"""Builds the C kernels, which setup.cfg cannot describe. Without a compiler the install goes on."""

from glob import glob

from setuptools import Extension, setup

# The loops are vectorised by hand, and the compiler's own attempts slow down the short ones.
FLAGS = ["-std=gnu11", "-O3", "-g0", "-fno-tree-vectorize", "-ffp-contract=fast", "-fno-math-errno"]

kernels = Extension(
    "torch_isvd._kernels._compiled",  # Plain C, which ctypes loads.
    sorted(glob("torch_isvd/_kernels/c/*.c")),
    depends=sorted(glob("torch_isvd/_kernels/c/*.h")),
    extra_compile_args=FLAGS,
    optional=True,
)
setup(ext_modules=[kernels])
