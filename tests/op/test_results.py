"""Ordinary uses of a result."""

import io

import pytest
import torch
from sklearn.decomposition import PCA
from torch.autograd import gradcheck

from testkit.kinds import as_operator
from testkit.matrices import decaying, randn
from torch_isvd import Product, downdate, isvd, isvd_ex, pca, truncate, uncertainty

CALLS = [isvd, isvd_ex, pca, uncertainty, lambda A, rank: truncate(A, max_rank=rank)]


@pytest.mark.parametrize("call", CALLS)
def test_result_survives_in_a_saved_optimizer(call):
    weight = torch.nn.Parameter(decaying(20, 30))
    result, optimizer = call(weight.detach(), 3), torch.optim.SGD([weight], 0.1)
    optimizer.state[weight]["basis"] = result
    torch.save(optimizer.state_dict(), buffer := io.BytesIO())
    optimizer.load_state_dict(torch.load(io.BytesIO(buffer.getvalue())))
    loaded = optimizer.state[weight]["basis"]
    assert type(loaded) is type(result)
    torch.testing.assert_close((loaded.U, loaded.S, loaded.Vh), (result.U, result.S, result.Vh))


@pytest.mark.parametrize(
    "convert", [torch.clone, torch.Tensor.to_sparse, lambda X: Product(X, torch.eye(12))]
)
def test_pca_matches_scikit_learn(convert):
    X = (randn(2, 40, 12) + 0.5).relu() * torch.arange(12)
    result, reference = pca(convert(X), 3, tol=1e-10), PCA(3).fit(X[1].numpy())
    assert result.explained_variance_ratio[1].numpy() == pytest.approx(
        reference.explained_variance_ratio_
    )
    assert result.inverse_transform(result.transform(X))[1].numpy() == pytest.approx(
        reference.inverse_transform(reference.transform(X[1].numpy()))
    )


def test_ratio_at_the_extremes():
    X = randn(700, 400).float()
    values = torch.linalg.svdvals(X.double() - X.double().mean(0))
    exact = (values[:2] / values.norm()).square().tolist()
    for changed in X + 1e4, 1e25 * X:
        assert pca(changed, 2).explained_variance_ratio.tolist() == pytest.approx(exact, rel=2e-2)
    assert pca(torch.ones(5, 4), 2).explained_variance_ratio.tolist() == [0, 0]
    small = randn(7, 4).requires_grad_()
    assert gradcheck(lambda X: pca(X, 2).explained_variance_ratio, small, fast_mode=True)


def test_what_a_pca_result_cannot_do():
    X = decaying(20, 30)
    with pytest.raises(ValueError, match="needs the total variance"):
        _ = pca(as_operator(X), 2).explained_variance_ratio
    with pytest.raises(ValueError, match="2 components"):
        pca(X, 2).inverse_transform(X)
    with pytest.raises(TypeError, match="another mean"):
        downdate(pca(X, 2), rows=[0])
