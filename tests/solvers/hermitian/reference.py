"""`ieigh`'s promise, held against float64 LAPACK."""

import torch

from testkit.contract import LEAST_GAP
from testkit.kinds import as_operator
from testkit.matrices import randn, widened
from torch_isvd import ieigh

ENDS = ("largest", "smallest", "magnitude")

KINDS = {
    "dense": ieigh,
    "dense Lanczos": lambda A, rank, **options: ieigh(A, rank, oversample=4, **options),
    "sparse": lambda A, rank, **options: ieigh(A.to_sparse(), rank, **options),
    "operator": lambda A, rank, **options: ieigh(as_operator(A), rank, **options),
}


def both_signs(B):
    """Its eigenvalues are B's singular values with each sign, and zeros."""
    m, n = B.shape[-2:]
    upper = torch.nn.functional.pad(B, (m, 0, 0, n))
    return upper + upper.mH


def exact(A, which):
    """All the scores, values and vectors, the most extreme first, in `ieigh`'s phases."""
    A = widened(A)
    values, V = torch.linalg.eigh((A + A.mH) / 2)
    scores = {"largest": values, "smallest": -values, "magnitude": values.abs()}[which]
    scores, order = scores.sort(descending=True)
    V = V.take_along_dim(order[..., None, :], -1)
    pivots = V.gather(-2, V.detach().abs().argmax(-2, keepdim=True))
    return scores, values.gather(-1, order), V * pivots.sgn().conj()


def check_pairs(A, rank, which, result):
    values, V = result
    dtype = torch.promote_types(A.dtype, torch.float32)
    assert (values.shape, V.shape) == ((*A.shape[:-2], rank), (*A.shape[:-1], rank))
    assert (values.dtype, V.dtype) == (dtype.to_real(), dtype)
    assert V.is_contiguous()
    eps, A, values, V = torch.finfo(dtype).eps, *(widened(x.detach()) for x in (A, values, V))
    assert (V.mH @ V - torch.eye(rank)).abs().max() <= 50 * eps
    pivots = V.gather(-2, V.abs().argmax(-2, keepdim=True))
    assert (pivots == pivots.abs()).all()

    scores, _, W = exact(A, which)
    norm = scores.abs().amax(-1, keepdim=True)
    found = {"largest": values, "smallest": -values, "magnitude": values.abs()}[which]
    assert (found.diff() <= 0).all()
    # Our rounding error, and the reference's own.
    rounding = (10 * eps + A.shape[-1] ** 0.5 * 2 * torch.finfo(torch.float64).eps) * norm
    assert ((found - scores[..., :rank]).abs() <= 0.01 * scores[..., :rank].abs() + rounding).all()
    assert (((V.conj() * (A @ V)).sum(-2).real - values).abs() <= 10 * rounding).all()
    if rank < A.shape[-1]:
        has_gap = scores[..., rank - 1] - scores[..., rank] > LEAST_GAP * norm[..., 0]
        assert (torch.linalg.matrix_norm(W[..., rank:].mH @ V, 2)[has_gap] <= 0.01).all()


def pair_loss(values, V):
    """It depends on each value and each vector, but not on the phases."""
    weights = randn(V.shape[-2], V.shape[-2], dtype=widened(V).dtype, seed=5)
    V, shares = widened(V), torch.arange(1, V.shape[-1] + 1)
    return ((V.conj() * (weights @ V)).sum(-2).real * shares).sum()


def check_gradient(decompose, A, rank, which):
    """Finite always, and within 1 % for each matrix whose gaps are wide enough."""
    leaf = (A.to_sparse() if decompose is KINDS["sparse"] else A.clone()).requires_grad_()
    result = (ieigh if leaf.is_sparse else decompose)(leaf, rank, which=which)
    check_pairs(A, rank, which, result)
    (found,) = torch.autograd.grad(pair_loss(*result), leaf)
    found = widened(found.to_dense())
    assert found.isfinite().all()

    scores, values, V = exact(A, which)
    kept = V[..., :rank].clone().requires_grad_()
    (cotangent,) = torch.autograd.grad(pair_loss(None, kept), kept)
    norm = values.abs().amax(-1)[..., None, None]
    gaps = (values[..., None, :rank] - values[..., None]) / norm
    gaps.diagonal(dim1=-2, dim2=-1).fill_(torch.inf)
    expected = V @ (V.mH @ cotangent / gaps) @ V[..., :rank].mH
    expected = (expected + expected.mH) / 2
    if leaf.is_sparse:
        expected = expected * (A != 0)
    has_gaps = (-scores[..., : rank + 1].diff() > LEAST_GAP * norm[..., 0]).all(-1)
    errors, sizes = (torch.linalg.matrix_norm(x) for x in (found * norm - expected, expected))
    assert (errors <= 0.01 * sizes + 1e-3)[has_gaps].all(), (errors / sizes)[has_gaps]
