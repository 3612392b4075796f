"""`pca`, `uncertainty`, `update` and `downdate`."""

import numpy as np
import pytest
import scipy.sparse
import torch
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA

from testkit.contract import LOSSES, check_factors
from testkit.kinds import as_operator
from testkit.matrices import decaying, exact_svd, gradient, product, randn
from torch_isvd import Direct, downdate, isvd, pca, uncertainty, update

KINDS = [torch.clone, torch.Tensor.to_sparse, as_operator]


@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.csr_array, scipy.sparse.csc_array])
def test_pca_matches_scikit_learn_on_digits(convert):
    seen, new = np.split(load_digits().data, [1500])
    reference, result = PCA(10, svd_solver="full").fit(seen), pca(convert(seen), 10, tol=1e-10)
    signs = np.sign((result.Vh.numpy() * reference.components_).sum(1))
    np.testing.assert_allclose(result.mean, reference.mean_)
    np.testing.assert_allclose(result.explained_variance, reference.explained_variance_)
    np.testing.assert_allclose(
        result.transform(convert(new)).numpy() * signs, reference.transform(new), atol=1e-6
    )


@pytest.mark.parametrize("convert", KINDS)
@pytest.mark.parametrize("shape", [(2, 2000, 60), (60, 300)])
def test_pca_when_the_mean_dwarfs_the_spread(shape, convert):
    X = decaying(*shape, exponent=0.5)
    X = (X / X.std() + 1000).float()
    exact = exact_svd(X.double() - X.double().mean(-2, keepdim=True), 5)[1]
    torch.testing.assert_close(pca(convert(X), 5).S.double(), exact, rtol=2e-3, atol=0)


@pytest.mark.parametrize("convert", KINDS)
@pytest.mark.parametrize("center", [True, False])
def test_pca_gradients(center, convert):
    # PyTorch cannot differentiate `to_sparse` on complex tensors.
    dtype = torch.float64 if convert is torch.Tensor.to_sparse else torch.complex128
    X = decaying(2, 50, 40, dtype=dtype) + 0.1

    def ours(X):
        result = pca(convert(X), 3, center=center, tol=1e-12)
        return (
            LOSSES["vectors"](result.U, result.S, result.Vh)
            + result.transform(convert(X)).abs().sum()
        )

    def reference(X):
        X = X - center * X.mean(-2, keepdim=True)
        U, S, Vh = exact_svd(X, 3)
        return LOSSES["vectors"](U, S, Vh) + (X @ Vh.mH).abs().sum()

    torch.testing.assert_close(gradient(ours, X), gradient(reference, X))


@pytest.mark.parametrize(("shape", "exponent"), [((80, 120), 1.0), ((120, 80), 0.5)])
def test_standard_errors_match_the_spread_over_seeds(shape, exponent):
    A, options = decaying(*shape, exponent=exponent), {"sketches": 32, "integrator": Direct()}
    runs = [isvd(A, 3, refine=0, seed=seed, **options) for seed in range(150)]
    U, S, Vh = map(torch.stack, zip(*runs, strict=True))
    signs = (U * exact_svd(A, 3)[0]).sum(1, keepdim=True).sign()
    spread = [(U * signs).std(0).norm(dim=0), S.std(0), (Vh * signs.mT).std(0).norm(dim=1)]
    results = [uncertainty(A, 3, seed=seed, **options) for seed in range(10)]
    torch.testing.assert_close(results[0].S, S[0])
    claimed = [
        torch.cat([r.U_stderr.norm(dim=0), r.S_stderr, r.Vh_stderr.norm(dim=1)]) for r in results
    ]
    ratio = torch.stack(claimed).mean(0) / torch.cat(spread)
    assert 1 / 1.5 < ratio.min() <= ratio.max() < 1.5


@pytest.mark.parametrize("convert", KINDS)
def test_uncertainty_of_a_batch_of_each_kind(convert):
    A = decaying(2, 30, 40, dtype=torch.complex128)
    found, dense = (uncertainty(matrix, 2, sketches=6) for matrix in (convert(A), A[1]))
    torch.testing.assert_close(found.S_stderr[1], dense.S_stderr)
    assert found.U_stderr.shape == found.U.shape == (2, 30, 2)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
def test_updates_decompose_the_changed_approximation(dtype):
    old = isvd(decaying(2, 60, 50, dtype=dtype), 5)
    A = product(*old)
    rows, columns = (0.02 * randn(2, *shape, dtype=dtype) for shape in ((7, 50), (60, 3)))
    check_factors(torch.cat([A, rows], 1), 6, *update(old, rows=rows, rank=6))
    check_factors(torch.cat([A, columns], 2), 5, *update(old, columns=columns))
    check_factors(A[:, 2:, :-1], 5, *downdate(old, rows=[0, 1], columns=-1))
    check_factors(A[:, :3], 3, *downdate(old, rows=slice(3, None)))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda A: update(isvd(A, 2)), ValueError, "exactly one"),
        (lambda A: update(isvd(A, 2), rows=A.T), ValueError, "do not fit"),
        (lambda A: downdate(isvd(A, 2), rows=[6]), IndexError, "6 rows"),
        (lambda A: uncertainty(A, 2, sketches=1), ValueError, "at least 4"),
        (lambda A: pca(A, 2).transform(A.T), ValueError, "8 features"),
    ],
)
def test_errors(call, error, message):
    with pytest.raises(error, match=message):
        call(randn(6, 8))
