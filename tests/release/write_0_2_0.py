"""How `0.2.0/` was written. Run it only with commit 4e90017 on the path, never with later code."""

import copy
import functools
import sys
from pathlib import Path

import torch
import transformers
from torch import nn

import torch_isvd
from torch_isvd import nn as layers

TOKENS = torch.arange(3, 15).view(2, 6)


def matrix():
    generator = torch.Generator().manual_seed(0)
    return torch.randn(2, 24, 30, generator=generator) * 0.7 ** torch.arange(30)


def sequence():
    return torch.randn(5, 2, 16, generator=torch.Generator().manual_seed(1))


def encoder():
    """Its attention's weights are factored inside the module, which needs format version 2."""
    return nn.TransformerEncoderLayer(16, 2, 24, dropout=0.0).eval()


def network():
    return nn.Sequential(nn.Linear(30, 20), nn.ReLU(), nn.Linear(20, 16))


def constrained():
    return layers.constrain_rank(nn.Linear(30, 12), rank=3).eval()


def factored():
    return nn.Sequential(
        layers.LowRankEmbedding(20, 8, 2),
        layers.PivotedLinear(8, 8, 3),
        layers.LowRankLinear(8, 6, 2),
        layers.LowRankConv2d(2, 4, 3, 2),
    )


def llama():
    sizes = {"hidden_size": 16, "intermediate_size": 24, "num_attention_heads": 2}
    config = transformers.LlamaConfig(vocab_size=20, num_hidden_layers=1, **sizes)
    return transformers.LlamaForCausalLM(config).eval()


class EveryEntry(nn.Module):
    def forward(self, A):
        warm = torch_isvd.isvd(A, 3, integrator=torch_isvd.WenYin(), sketches=3)
        return (
            torch_isvd.isvd(A, 3, init=warm, refine=4),
            torch_isvd.isvd_ex(A, 3, tol=1e-5, seed=None),
            torch_isvd.low_rank(A, 3, max_memory=10**7),
            torch_isvd.pca(A, 3),
            torch_isvd.spectral_map(A, 3, torch.sqrt),
            torch_isvd.soft_threshold(A, 2.0),
        )


def write_results(folder):
    A = matrix()
    results = {
        "isvd": torch_isvd.isvd(A, 3),
        "isvd_ex": torch_isvd.isvd_ex(A, 3),
        "truncate": torch_isvd.truncate(A, energy=0.9),
        "pca": torch_isvd.pca(A, 3),
        "uncertainty": torch_isvd.uncertainty(A, 3),
        "file": torch_isvd.FileSVD(*torch_isvd.isvd(A[0], 3), passes=4),
        "report": torch_isvd.compress(network(), rank=3),
    }
    torch.save(results, folder / "results.pt")


def write_models(folder):
    A, plain, pivoted = matrix(), network(), encoder()
    torch_isvd.compress(plain, rank=3)
    torch_isvd.compress(pivoted, rank=4, pivot=True)
    torch_isvd.save(plain, folder / "version1.safetensors")
    torch_isvd.save(pivoted, folder / "version2.safetensors")
    layer, stack = constrained(), factored()
    outputs = {
        "plain": plain(A),
        "pivoted": pivoted(sequence()),
        "constrained": layer(A),
        "factored": stack(TOKENS),
    }
    for pivot in (False, True):
        torch_isvd.compress(model := llama(), rank=4, pivot=pivot)
        model.save_pretrained(folder / (name := "pivoted_llama" if pivot else "llama"))
        outputs[name] = model(TOKENS).logits
    modules = {
        "plain": plain,
        "pivoted": pivoted,
        "factored": stack,
        "constraint": copy.deepcopy(layer.parametrizations.weight[0]),
        "isvd": layers.ISVD(3, integrator=torch_isvd.Pairwise()),
        "projection": layers.LowRankProjection(3),
        "map": layers.SpectralMap(3, torch.sqrt),
        "threshold": layers.SoftThreshold(2.0),
        "function": functools.partial(torch_isvd.low_rank, rank=3),
        "product": torch_isvd.Product(A, A.mT),
    }
    torch.save(modules, folder / "modules.pt")
    states = {"constrained": layer.state_dict(), "factored": stack.state_dict()}
    states["outputs"] = {name: output.detach() for name, output in outputs.items()}
    torch.save(states, folder / "states.pt")


def write_graphs(folder):
    """The ops' arguments differ between static and dynamic shapes."""
    for name, shapes in (("dynamic", ({0: torch.export.Dim.AUTO},)), ("static", None)):
        program = torch.export.export(EveryEntry(), (matrix(),), dynamic_shapes=shapes)
        for node in program.graph.nodes:  # They hold the paths of the machine that wrote them.
            node.meta.pop("stack_trace", None)
        torch.export.save(program, folder / f"{name}.pt2")


if __name__ == "__main__":
    torch.manual_seed(0)
    for write in (write_results, write_models, write_graphs):
        write(Path(sys.argv[1]))
