"""Files that release 0.1.0 saved must open, whole, for good."""

from pathlib import Path

import pytest
import torch

import torch_isvd
from testkit.contract import check_factors
from testkit.matrices import exact_svd, gradient, product, relative_error

from .write_0_1_0 import constrained, factored, matrix

FILES = Path(__file__).parent / "0.1.0"
A, TOKENS = matrix(), torch.arange(10).view(2, 5)
TRUNCATED = product(*exact_svd(A, 3))


def pickled(name):
    return torch.load(FILES / name, weights_only=False)


def test_results():
    results = pickled("results.pt")
    check_factors(A, 3, *results["isvd"])
    assert results["isvd_ex"].info.converged.all()
    assert results["isvd_ex"].info.residuals.shape == (2, 3)
    pca = results["pca"]
    torch.testing.assert_close(pca.transform(A), pca.U * pca.S[:, None], atol=1e-2, rtol=0)
    assert results["uncertainty"].S_stderr.shape == (2, 3)
    assert results["file"].passes == 4
    assert [layer.rank for layer in results["report"].layers] == [3]
    assert results["report"].ratio < 0.5
    assert all(str(result) for result in results.values())
    check_factors(A, 3, *torch_isvd.isvd(A, 3, init=results["isvd"]))


def test_modules():
    modules, outputs = pickled("modules.pt"), pickled("states.pt")["outputs"]
    check_factors(A, 3, *modules["isvd"](A))
    for projection in modules["projections"]:
        assert relative_error(projection(A), TRUNCATED) < 1e-2
    weight = A[0, :12]
    assert relative_error(modules["constraint"](weight), product(*exact_svd(weight, 3))) < 1e-2
    torch.testing.assert_close(modules["factored"](TOKENS), outputs["factored"])
    torch.testing.assert_close(modules["compressed"](A), outputs["compressed"])


def test_state_dicts():
    states, layer, network = torch.load(FILES / "states.pt"), constrained().eval(), factored()
    layer.load_state_dict(states["constrained"])
    network.load_state_dict(states["factored"])
    assert relative_error(layer(A), states["outputs"]["constrained"]) < 1e-2
    torch.testing.assert_close(network(TOKENS), states["outputs"]["factored"])


@pytest.mark.skipif(torch.__version__ < "2.13", reason="PyTorch 2.13 exported the graph")
def test_exported_graph_runs_and_trains():
    graph = torch.export.load(FILES / "graph.pt2").module()
    warm, measured, projected, pca = graph(A)
    check_factors(A, 3, *warm)
    check_factors(A, 3, *measured[:3])
    assert measured.info.converged.all()
    assert measured.info.residuals.max() <= 1e-5
    assert relative_error(projected, TRUNCATED) < 1e-2
    check_factors(A - A.mean(1, keepdim=True), 3, pca.U, pca.S, pca.Vh)
    found = gradient(lambda A: graph(A)[2].sin().sum(), A)
    exact = gradient(lambda A: product(*exact_svd(A, 3)).sin().sum(), A.double())
    assert relative_error(found, exact) < 1e-2
