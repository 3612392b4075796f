"""Files that release 0.2.0 saved must open, whole, for good."""

from pathlib import Path

import pytest
import torch
import transformers
from safetensors import safe_open

import torch_isvd
from testkit.contract import check_factors
from testkit.matrices import exact_svd, gradient, product, relative_error

from .write_0_2_0 import TOKENS, constrained, encoder, factored, matrix, network, sequence

FILES = Path(__file__).parent / "0.2.0"
A = matrix()


@pytest.fixture(scope="module")
def outputs():
    return torch.load(FILES / "states.pt")["outputs"]


def mapped(A, rank, f):
    U, S, Vh = exact_svd(A, rank)
    return product(U, f(S), Vh)


def test_results_open_without_trusting_the_pickle():
    results = torch.load(FILES / "results.pt", weights_only=True)
    check_factors(A, 3, *results["isvd"])
    assert results["isvd_ex"].info.converged.all()
    assert results["truncate"].discarded.max() <= 0.1
    pca = results["pca"]
    torch.testing.assert_close(pca.transform(A), pca.U * pca.S[:, None], atol=1e-2, rtol=0)
    assert pca.explained_variance_ratio.sum(1).max() < 1
    assert results["uncertainty"].S_stderr.shape == (2, 3)
    assert results["file"].passes == 4
    assert [layer.rank for layer in results["report"].layers] == [3, 3]
    assert all(str(result) for result in results.values())


def test_pickled_modules_and_functions(outputs):
    modules = torch.load(FILES / "modules.pt", weights_only=False)
    for name, given in {"plain": A, "pivoted": sequence(), "factored": TOKENS}.items():
        torch.testing.assert_close(modules[name](given), outputs[name])
    check_factors(A, 3, *modules["isvd"](A))
    check_factors(A @ A.mT, 3, *torch_isvd.isvd(modules["product"], 3))
    for name in ("projection", "function"):
        assert relative_error(modules[name](A), mapped(A, 3, torch.clone)) < 1e-2
    assert relative_error(modules["constraint"](A[0, :12]), mapped(A[0, :12], 3, abs)) < 1e-2
    assert relative_error(modules["map"](A), mapped(A, 3, torch.sqrt)) < 1e-2
    assert relative_error(modules["threshold"](A), mapped(A, 24, lambda S: (S - 2).relu())) < 1e-2


def test_state_dicts(outputs):
    states, layer, stack = torch.load(FILES / "states.pt"), constrained(), factored()
    layer.load_state_dict(states["constrained"])
    stack.load_state_dict(states["factored"])
    assert relative_error(layer(A), outputs["constrained"]) < 1e-2
    torch.testing.assert_close(stack(TOKENS), outputs["factored"])


@pytest.mark.parametrize(
    ("version", "build", "name", "given"),
    [("1", network, "plain", A), ("2", encoder, "pivoted", sequence())],
)
def test_both_file_formats(version, build, name, given, outputs):
    path = FILES / f"version{version}.safetensors"
    with safe_open(path, "pt") as file:
        assert file.metadata()["format_version"] == version
    torch.testing.assert_close(torch_isvd.load(build(), path)(given), outputs[name])


@pytest.mark.parametrize("name", ["llama", "pivoted_llama"])
def test_save_pretrained_folders(name, outputs):
    model = transformers.AutoModelForCausalLM.from_pretrained(FILES / name)
    torch.testing.assert_close(model(TOKENS).logits, outputs[name])


@pytest.mark.skipif(torch.__version__ < "2.13", reason="PyTorch 2.13 exported the graphs")
@pytest.mark.parametrize("name", ["static", "dynamic"])
def test_exported_graphs_run_and_train(name):
    graph = torch.export.load(FILES / f"{name}.pt2").module()
    warm, measured, projected, pca, roots, shrunk = graph(A)
    check_factors(A, 3, *warm)
    check_factors(A, 3, *measured[:3])
    assert measured.info.converged.all()
    assert measured.info.residuals.max() <= 1e-5
    check_factors(A - A.mean(1, keepdim=True), 3, pca.U, pca.S, pca.Vh)
    assert relative_error(projected, mapped(A, 3, torch.clone)) < 1e-2
    assert relative_error(shrunk, mapped(A, 24, lambda S: (S - 2).relu())) < 1e-2
    assert relative_error(roots, mapped(A, 3, torch.sqrt)) < 1e-2
    for index, f in ((2, torch.clone), (4, torch.sqrt)):
        found = gradient(lambda A, index=index: graph(A)[index].sin().sum(), A)
        exact = gradient(lambda A, f=f: mapped(A, 3, f).sin().sum(), A.double())
        assert relative_error(found, exact) < 1e-2
