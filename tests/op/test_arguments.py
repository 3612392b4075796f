"""Ordinary arguments at every entry point."""

import numpy as np
import pandas
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch

import torch_isvd
from testkit.contract import LOSSES, check_factors
from testkit.matrices import decaying, exact_svd, gradient, randn
from torch_isvd import compat, downdate, integrate, isvd, isvd_ex, isvdvals, pca, truncate, update

COUNTS = (randn(24, 18) > 0.3).double()
DENSE_ONLY = {
    "low_rank": torch_isvd.low_rank,
    "spectral_map": lambda A, k: torch_isvd.spectral_map(A, k, torch.sqrt),
    "soft_threshold": lambda A, k: torch_isvd.soft_threshold(A, 1, max_rank=k),
    "tail_energy": torch_isvd.nn.tail_energy,
    "projection": lambda A, k: torch_isvd.nn.LowRankProjection(k)(A),
    "product": lambda A, k: isvdvals(torch_isvd.Product(A, COUNTS.T), k),
}
ENTRIES = {
    "isvdvals": isvdvals,
    "isvd_ex": lambda A, k: isvd_ex(A, k).S,
    "pca": lambda A, k: pca(A, k).explained_variance_ratio,
    "transform": lambda A, k: pca(A, k).transform(A).abs(),
    "truncate": lambda A, k: truncate(A, energy=0.9, max_rank=k).discarded,
    "uncertainty": lambda A, k: torch_isvd.uncertainty(A, k, sketches=4, oversample=15).S,
    "update": lambda A, k: update(isvd(COUNTS, 18), rows=A, rank=k).S,
    "svd_lowrank": lambda A, k: compat.svd_lowrank(A, k, M=np.ones(18))[1],
    "pca_lowrank": lambda A, k: compat.pca_lowrank(A, k)[1],
    "ky_fan_norm": torch_isvd.nn.ky_fan_norm,
}
DENSE = {
    "int64": COUNTS.long(),
    "bool": COUNTS.bool(),
    "uint16": COUNTS.to(torch.uint16),
    "float8": COUNTS.to(torch.float8_e5m2),
    "numpy bool": COUNTS.numpy().astype(bool),
    "frame": pandas.DataFrame(COUNTS.numpy()).astype({0: bool, 1: "Int64", 2: "Float32", 3: int}),
}
SPARSE = {
    "integer coo": COUNTS.long().to_sparse(),
    "bool csr": COUNTS.bool().to_sparse_csr(),
    "bsc": COUNTS.to_sparse_bsc((4, 3)),
    "hybrid": COUNTS.to_sparse(1),
    "scipy": scipy.sparse.bsr_array(COUNTS.numpy().astype(int)),
}


@pytest.mark.parametrize(
    ("entry", "kind"),
    [(entry, kind) for entry in ENTRIES for kind in (*DENSE, *SPARSE)]
    + [(entry, kind) for entry in DENSE_ONLY for kind in DENSE],
)
def test_every_kind_with_a_tensor_for_rank_under_another_default_device(entry, kind):
    call, rank = {**ENTRIES, **DENSE_ONLY}[entry], torch.tensor(3)
    expected = call(COUNTS, 3)
    with torch.device("meta"):
        found = call({**DENSE, **SPARSE}[kind], rank)
    assert found.is_floating_point()
    assert (found - expected).norm() <= 1e-2 * expected.norm()


@pytest.mark.parametrize(
    "convert",
    [
        lambda A: A.to_sparse_bsr((2, 3)),
        lambda A: A.to_sparse_bsc((4, 2)),
        lambda A: A.to_sparse(1),
        lambda A: A.to_sparse(2),
        lambda A: A.to_sparse_csc(dense_dim=1),
    ],
)
def test_block_layouts_have_values_and_gradients(convert):
    dense = randn(2, 8, 12, dtype=torch.complex128)
    dense[:, :4, :6] = 0
    A = convert(dense).requires_grad_()
    result = isvd(A, 3, tol=1e-12)
    check_factors(dense, 3, *result)
    LOSSES["vectors"](*result).backward()
    exact = gradient(lambda A: LOSSES["vectors"](*exact_svd(A, 3)), dense)
    torch.testing.assert_close(A.grad.to_dense()[dense != 0], exact[dense != 0])


def test_every_result_is_a_warm_start():
    A = decaying(150, 140)
    for init in (
        pca(A, 4),
        truncate(A, max_rank=4),
        torch_isvd.uncertainty(A, 4),
        compat.svd_lowrank(A, 4),
        [factor.numpy() for factor in isvd(A, 4)],
    ):
        check_factors(A, 4, *isvd(A, 4, init=init))


def test_numpy_for_factors_indices_and_bases():
    A = randn(12, 9)
    factors = np.linalg.svd(A.numpy(), full_matrices=False)
    check_factors(A[2:], 9, *downdate(factors, rows=np.arange(2)))
    line = np.eye(5, 1)
    torch.testing.assert_close(
        integrate(np.stack([line, line]), init=line).abs(), torch.tensor(line)
    )


@pytest.mark.parametrize(
    ("A", "rank", "error", "message"),
    [
        (pandas.DataFrame({"x": [1.0], "name": ["a"]}), 1, TypeError, "not numeric.*name"),
        (pandas.DataFrame({"x": [1, None]}, dtype="Int64"), 1, ValueError, "non-finite"),
        (np.array([["a"]]), 1, TypeError, "numeric dtype"),
        (COUNTS, torch.tensor(2.0), TypeError, "rank must be an integer"),
        (COUNTS, torch.tensor(True), TypeError, "rank must be an integer"),
        (COUNTS, torch.tensor([2, 3]), TypeError, "rank must be an integer"),
    ],
)
def test_bad_arguments(A, rank, error, message):
    with pytest.raises(error, match=message):
        isvd(A, rank)
