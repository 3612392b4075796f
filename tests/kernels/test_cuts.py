"""Work that is cut for many threads: its results, its memory, and teams smaller than asked."""

import os
import subprocess
import sys
from unittest import mock

import pytest
import torch

from testkit.matrices import decaying, randn
from testkit.memory import peak_bytes
from testkit.routes import threads
from torch_isvd import isvd
from torch_isvd._kernels import calls, cuts, library
from torch_isvd._kernels.library import Kernel

pytestmark = pytest.mark.skipif(library.load() is None, reason="the kernels were not compiled")
DTYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


def assert_near(found, exact):
    error = (found.double() - exact).abs().max() / exact.abs().max()
    assert error < 50 * torch.finfo(found.dtype).eps


@DTYPES
@pytest.mark.parametrize("shape", [(1, 283, 90), (2, 301, 257), (1, 193, 2500), (1, 20, 5000)])
def test_products_in_many_parts(instruction_set, shape, dtype):
    A, block = randn(*shape, dtype=dtype), randn(shape[0], 9, shape[1], dtype=dtype, seed=1)
    once, scale = block.double() @ A.double(), A.new_ones(1, 1, 1)
    for matrix in (A, A.mT.contiguous().mT):
        with threads(7), mock.patch.object(calls, "run", wraps=calls.run) as run:
            assert_near(calls.multiply(block, matrix), once)
            assert_near(calls.multiply_twice(block, matrix, scale), once @ A.double().mT)
            assert_near(calls.gram(matrix), A.double() @ A.double().mT)
        assert run.call_args.kwargs["parts"] > 2


@DTYPES
def test_an_eigenproblem_in_stages_has_the_bits_of_one_thread(instruction_set, dtype):
    matrix = calls.gram(randn(2, 201, 30, dtype=dtype))  # Most of its values are a tie at zero.
    with threads(1):
        expected = calls.eigh(matrix, 41, 1)
    with threads(7), mock.patch.object(calls, "run", wraps=calls.run) as run:
        found, reduced = calls.eigh(matrix, 41, 1), calls.ReducedEigh(matrix)
        reduced.values(5)
        later = reduced.pairs(41, 1)
    assert run.call_args.args[0] is Kernel.TRANSFORM_VECTORS
    for values, vectors, succeeded in (found, later):
        assert succeeded
        assert torch.equal(values, expected[0])
        assert torch.equal(vectors, expected[1])


@DTYPES
@pytest.mark.parametrize(("side", "members"), [(200, 2), (257, 3), (331, 4)])
def test_a_reduction_by_a_team(instruction_set, side, members, dtype):
    matrix = calls.gram(randn(2, side, side, dtype=dtype))
    with threads(4), mock.patch.object(cuts, "team_size", return_value=members):
        values, vectors, _ = calls.eigh(matrix, 20)
    assert_near(values, torch.linalg.eigvalsh(matrix.double()).flip(1)[:, :20])
    assert_near(vectors @ matrix, (values[..., None] * vectors).double())


TEAM = """
import torch
from torch_isvd._kernels import calls, cuts
cuts.threads_for = cuts.team_size = lambda *_: 3
matrix = torch.randint(9, (1, 300, 300), generator=torch.Generator().manual_seed(0)).float()
print(calls.eigh(matrix + matrix.mT, 4)[0].tolist())
"""


@pytest.mark.parametrize("limit", ["1", "2"])
def test_a_team_that_is_smaller_than_asked_gives_the_same_bits(limit, capsys):
    with threads(3), mock.patch.object(cuts, "team_size"):  # This undoes the program's changes.
        exec(TEAM, {})
    environment = os.environ | {"OMP_THREAD_LIMIT": limit}
    found = subprocess.check_output([sys.executable, "-c", TEAM], env=environment, timeout=200)
    assert found.decode() == capsys.readouterr().out


def test_max_memory_limits_the_partial_results():
    A = decaying(300, 20_000, dtype=torch.float32)
    with mock.patch.object(torch, "get_num_threads", return_value=16):
        free = peak_bytes(lambda: isvd(A, 40))
        limit = 5 * 10**6
        assert peak_bytes(lambda: isvd(A, 8, max_memory=limit)) <= limit < free


def test_small_work_gets_few_threads():
    with mock.patch.object(torch, "get_num_threads", return_value=128):
        assert [cuts.threads_for(2**n) for n in (17, 18, 22, 40)] == [1, 2, 8, 128]


def test_two_threads_halve_the_matrices_of_a_small_odd_batch():
    found = [cuts.column_slices(batch, 4096, 2, cuts.PACKING, 10**8) for batch in range(1, 10)]
    assert found == [2, 1, 2, 1, 2, 1, 2, 1, 1]
