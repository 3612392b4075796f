"""PCA with large means, by share of variance, whitened, and over a stream."""

import dataclasses

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA

from testkit.contract import CASES, check_factors
from testkit.kinds import as_operator
from testkit.matrices import decaying, gradient, randn, relative_error
from torch_isvd import ConvergenceWarning, Product, isvd, pca, update
from torch_isvd._matrices import centered

KINDS = {
    "dense": torch.clone,
    "sparse": torch.Tensor.to_sparse,
    "product": lambda X: Product(X, torch.eye(X.shape[-1], dtype=X.dtype)),
    "operator": as_operator,
}


def centred(X):
    X = X.to(torch.promote_types(X.dtype, torch.float64))
    X = X - X[..., :1, :].detach()
    return X - X.mean(-2, keepdim=True)


def offset_data(name):
    X = (randn(1000, 20) / torch.arange(1, 21)).float()
    if name == "large mean":
        return X + 1e5
    X[:, 3] = {"constant": 1.7209e9, "huge constant": 3e30}[name]
    return X


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", ["constant", "huge constant", "large mean"])
def test_large_offsets(name, kind):
    X, weights = offset_data(name), randn(20, 20, seed=3)
    result, exact = pca(KINDS[kind](X), 4), centred(X)
    check_factors(exact.float(), 4, result.U, result.S, result.Vh)
    torch.testing.assert_close(result.mean.double(), X.double().mean(0), rtol=1e-5, atol=1e-6)

    def loss(S, Vh, norm):
        return S.sum() + (Vh.T @ Vh * weights).sum() * 30 + (0 if kind == "operator" else norm)

    def ours(X):
        result = pca(KINDS[kind](X), 4)
        return loss(result.S, result.Vh, result.frobenius_norm)

    def reference(X):
        _, S, Vh = torch.linalg.svd(centred(X), full_matrices=False)
        return loss(S[:4], Vh[:4], centred(X).norm())

    assert relative_error(gradient(ours, X), gradient(reference, X.double())) < 1e-2
    if kind != "operator":
        assert float(result.frobenius_norm) == pytest.approx(float(exact.norm()), rel=1e-5)
    if kind != "operator" and name == "large mean":
        assert relative_error(result.transform(KINDS[kind](X)), result.U * result.S) < 1e-3


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32])
def test_constant_column_of_a_matrix_that_is_read_in_panels(dtype):
    X = (randn(30_001, 72) / torch.arange(1, 73) / 1000).to(dtype)
    X[:, 3] = 60_000
    result, exact = pca(X, 2), centred(X)
    assert (
        relative_error(result.S, torch.linalg.eigvalsh(exact.T @ exact)[-2:].flip(0) ** 0.5) < 1e-3
    )
    assert result.mean[3] == X[0, 3]


def test_too_many_large_means_in_an_operator_warn(monkeypatch):
    monkeypatch.setattr(centered, "_MOST_COPIED", 2000)
    with pytest.warns(ConvergenceWarning, match="subtract the means first"):
        pca(as_operator(offset_data("large mean")), 2, refine=2)


@pytest.mark.parametrize("kind", ["dense", "sparse", "product"])
@pytest.mark.parametrize("energy", [0.5, 0.95])
def test_energy_and_whitening_match_scikit_learn(energy, kind):
    X = torch.tensor(load_digits().data[:400]) + 50
    reference = PCA(energy, whiten=True).fit(X.numpy())
    result = pca(KINDS[kind](X), energy=energy, tol=1e-9)
    scores, expected = result.transform(X, whiten=True), reference.transform(X.numpy())
    torch.testing.assert_close(scores.abs(), torch.tensor(expected).abs(), atol=1e-5, rtol=0)
    restored = torch.tensor(reference.inverse_transform(expected))
    torch.testing.assert_close(result.inverse_transform(scores, whiten=True), restored)
    assert pca(KINDS[kind](X), 2, energy=energy).S.shape == (2,)


@pytest.mark.parametrize("case", CASES)
def test_contract_of_energy_and_whitening(case):
    X = CASES[case].matrix((30, 40), torch.float32)
    result, squares = pca(X, energy=0.8), torch.linalg.svdvals(centred(X)).square()
    rank = len(result.S)
    assert squares[:rank].sum() >= 0.799 * squares.sum()
    if rank:
        is_needed = squares > squares[rank - 1] * 1.001  # Ties with the last one stay together.
        assert squares[is_needed].sum() < 0.801 * squares.sum()
        check_factors(centred(X).float(), rank, result.U, result.S, result.Vh)
        torch.testing.assert_close(result.transform(X, whiten=True).var(0), torch.ones(rank))
    assert pca(X, 5).transform(X, whiten=True).abs().max() < 10


@settings(max_examples=25)
@given(
    sizes=st.lists(st.integers(0, 9), min_size=1, max_size=4),
    dtype=st.sampled_from([torch.float32, torch.complex128]),
    offset=st.sampled_from([0, 1e4]),
    center=st.booleans(),
    keep_scores=st.booleans(),
)
def test_stream_at_full_rank_is_the_pca_of_all_rows(sizes, dtype, offset, center, keep_scores):
    count = 7 + sum(sizes)
    X = (randn(2, count, 5, dtype=dtype) + torch.arange(count)[:, None] / 4).to(dtype)
    X = X + offset * center
    first, *others = X.split([7, *sizes], dim=1)
    result = pca(first, 5, center=center)
    for rows in others:
        result = update(result, rows=rows, keep_scores=keep_scores)
    exact = centred(X) if center else X.to(centred(X).dtype)
    assert (result.samples, result.U is None) == (count, not keep_scores)
    assert (
        relative_error(result.explained_variance, torch.linalg.svdvals(exact) ** 2 / (count - 1))
        < 1e-4
    )
    assert relative_error(result.frobenius_norm, torch.linalg.matrix_norm(exact)) < 1e-5
    torch.testing.assert_close(result.mean, (X - exact)[:, 0].to(dtype))
    scores = result.transform(X)
    assert relative_error(scores @ result.Vh, exact) < 1e-4
    if keep_scores:
        assert relative_error(result.U * result.S[:, None], scores) < 1e-4


def test_long_truncated_stream_keeps_its_mean_and_total_variance():
    X = (randn(1200, 30) / torch.arange(1, 31) + 1e5).float()
    result = pca(X[:20], 10)
    for rows in X[20:].split(4):
        result = update(result, rows=rows, keep_scores=False)
    assert torch.equal(result.mean, X.double().mean(0).float())
    assert float(result.frobenius_norm) == pytest.approx(float(centred(X).norm()), rel=1e-5)
    assert relative_error(result.S[:4], torch.linalg.svdvals(centred(X))[:4]) < 1e-2


def test_stream_has_gradients_and_continues_a_released_result():
    def streamed(X):
        old = dataclasses.replace(pca(X[:6], 3), mean_remainder=None)
        result = update(old, rows=X[6:])
        return result.S, result.mean, result.frobenius_norm

    X = (randn(10, 3) + 2).requires_grad_()
    torch.testing.assert_close(streamed(X)[0], torch.linalg.svdvals(centred(X)))
    assert torch.autograd.gradcheck(streamed, X, fast_mode=True)


def without_scores(X):
    return update(pca(X, 2), rows=X, keep_scores=False)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (pca, TypeError, "needs a rank"),
        (lambda X: pca(X, energy=95), ValueError, "at most 1"),
        (lambda X: pca(as_operator(X), energy=0.9), ValueError, "pass a rank"),
        (lambda X: torch.vmap(lambda X: pca(X, energy=0.9).S)(X[None]), RuntimeError, "vmap"),
        (lambda X: pca(X, 2).transform(X, whiten="yes"), TypeError, "whiten"),
        (lambda X: update(pca(X, 2), columns=X), ValueError, "rows only"),
        (lambda X: update(pca(X, 2), rows=X.T), ValueError, "do not fit"),
        (lambda X: update(without_scores(X), rows=X), ValueError, "keep_scores=False"),
        (lambda X: update(isvd(X, 2), rows=X, keep_scores=False), ValueError, "for a PCAResult"),
    ],
)
def test_errors(call, error, message):
    with pytest.raises(error, match=message):
        call(decaying(6, 8))


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize(("old", "new"), [(1, 2), (3, 2), (4, 1)])
def test_update_keeps_u_orthonormal_with_as_many_components_as_rows(old, new, dtype):
    X = randn(old + new, 8, dtype=dtype)
    result = update(pca(X[:old], old), rows=X[old:], rank=old + new)
    torch.testing.assert_close(result.U.mH @ result.U, torch.eye(old + new, dtype=dtype))
    torch.testing.assert_close(result.U * result.S @ result.Vh + result.mean, X)


@pytest.mark.parametrize("kind", ["sparse", "product", "operator"])
@pytest.mark.parametrize(
    ("fitted", "given"),
    [
        (torch.float32, torch.complex64),
        (torch.complex64, torch.float32),
        (torch.float32, torch.float64),
    ],
)
def test_transform_promotes_every_kind_of_rows_as_it_does_dense_ones(kind, fitted, given):
    result, rows = pca(randn(20, 6, dtype=fitted), 3), randn(5, 6, dtype=given)
    kinds = {
        "sparse": rows.to_sparse(),
        "product": Product(rows, torch.eye(6, dtype=given)),
        "operator": as_operator(rows),
    }
    torch.testing.assert_close(result.transform(kinds[kind]), result.transform(rows))


def test_transform_by_a_batch_of_results():
    result, rows = pca(randn(2, 20, 6, dtype=torch.float64), 3), randn(5, 6, dtype=torch.float64)
    product = Product(rows, torch.eye(6, dtype=rows.dtype))
    torch.testing.assert_close(result.transform(product), result.transform(rows))
    torch.testing.assert_close(result.transform(rows[0].to_sparse()), result.transform(rows[0]))
    with pytest.raises(ValueError, match="batch shape"):
        result.transform(rows.to_sparse())
