"""What a new process sees."""

import os
import subprocess
import sys

import pytest

EAGER = """
import sys, torch, torch_isvd
A = torch.randn(2, 30, 40, requires_grad=True)
torch_isvd.low_rank(A, 3).sum().backward()
torch_isvd.isvd(A.detach()[0].to_sparse(), 3)
heavy = {"torch._dynamo", "sympy", "scipy", "pandas", "transformers", "matplotlib"}
assert not heavy & set(sys.modules), heavy & set(sys.modules)
"""
COMPILED = """
import torch, {}, {}
A = torch.diag(torch.arange(9.0, 0, -1)).requires_grad_()
S = torch.compile(lambda A: torch_isvd.isvdvals(A, 2), fullgraph=True, backend="aot_eager")(A)
S.sum().backward()
torch.testing.assert_close(A.grad, torch.diag((torch.arange(9) < 2).float()))
"""


def run(program, **environment):
    command, environment = [sys.executable, "-c", program], {**os.environ, **environment}
    return subprocess.run(command, env=environment, capture_output=True, text=True)


def test_eager_calls_import_nothing_heavy():
    assert (result := run(EAGER)).returncode == 0, result.stderr


@pytest.mark.parametrize(
    "order",
    [
        ("torch_isvd", "torch._dynamo"),
        pytest.param(("torch._dynamo", "torch_isvd"), marks=pytest.mark.exhaustive),
    ],
)
def test_fullgraph_as_the_first_call_in_either_import_order(order):
    assert (result := run(COMPILED.format(*order))).returncode == 0, result.stderr


def test_the_backend_is_read_from_the_environment():
    program = "from torch_isvd._kernels import library; print(library.describe())"
    assert "PyTorch alone" in run(program, TORCH_ISVD_BACKEND="torch").stdout
    assert "TORCH_ISVD_BACKEND must be" in run(program, TORCH_ISVD_BACKEND="gpu").stderr


WITHOUT_PRIVATE_NAMES = """
import importlib.machinery, re, torch
Loader, sources = importlib.machinery.SourceFileLoader, []
def get_code(self, module, usual=Loader.get_code):
    if not module.endswith("torch_private"):
        return usual(self, module)
    lookup = rb'(getattr\\([\\s\\w.]+, "(?!_functorch))'
    source = re.sub(lookup, rb"\\1gone", self.get_data(self.path))
    sources.append(source)
    return self.source_to_code(source, self.path)
Loader.get_code = get_code
import torch_isvd
assert sources[0].count(b'"gone') > 5
A = torch.diag(torch.arange(30.0, 0, -1)).requires_grad_()
torch_isvd.low_rank(A, 2).trace().backward()
torch.testing.assert_close(A.grad, torch.diag((torch.arange(30) < 2).float()))
"""


def test_private_names_that_only_save_time_may_go():
    assert (result := run(WITHOUT_PRIVATE_NAMES)).returncode == 0, result.stderr
