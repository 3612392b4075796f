"""How `0.1.0/` was written. Run it only with commit 13a4397 on the path, never with later code."""

import sys
from pathlib import Path

import torch
from torch import nn

import torch_isvd
from torch_isvd import nn as layers


def matrix():
    generator = torch.Generator().manual_seed(0)
    return torch.randn(2, 24, 30, generator=generator) * 0.7 ** torch.arange(30)


def constrained():
    return layers.constrain_rank(nn.Linear(30, 12), rank=3)


def factored():
    return nn.Sequential(
        layers.LowRankEmbedding(20, 8, 2),
        layers.LowRankLinear(8, 6, 2),
        layers.LowRankConv1d(5, 4, 3, 2),
    )


class EveryEntry(nn.Module):
    def forward(self, A):
        warm = torch_isvd.isvd(A, 3, integrator=torch_isvd.WenYin(), sketches=3)
        return (
            torch_isvd.isvd(A, 3, init=warm, refine=4),
            torch_isvd.isvd_ex(A, 3, tol=1e-5, seed=None),
            torch_isvd.low_rank(A, 3),
            torch_isvd.pca(A, 3),
        )


def write(folder):
    torch.manual_seed(0)
    A, tokens = matrix(), torch.arange(10).view(2, 5)
    dense = nn.Sequential(nn.Linear(30, 20))
    results = {
        "isvd": torch_isvd.isvd(A, 3),
        "isvd_ex": torch_isvd.isvd_ex(A, 3),
        "pca": torch_isvd.pca(A, 3),
        "uncertainty": torch_isvd.uncertainty(A, 3),
        "file": torch_isvd.FileSVD(*torch_isvd.isvd(A[0], 3), passes=4),
        "report": torch_isvd.compress(dense, rank=3),
    }
    torch.save(results, folder / "results.pt")

    layer, network = constrained().eval(), factored()
    integrators = [torch_isvd.KolmogorovNagumo(), torch_isvd.WenYin(), torch_isvd.Pairwise()]
    modules = {
        "isvd": layers.ISVD(3, integrator=torch_isvd.Direct(), init=results["isvd"]),
        "projections": [layers.LowRankProjection(3, integrator=each) for each in integrators],
        "constraint": layer.parametrizations.weight[0],
        "factored": network,
        "compressed": dense,
    }
    torch.save(modules, folder / "modules.pt")
    states = {"constrained": layer.state_dict(), "factored": network.state_dict()}
    outputs = {"constrained": layer(A), "factored": network(tokens), "compressed": dense(A)}
    states["outputs"] = {name: output.detach() for name, output in outputs.items()}
    torch.save(states, folder / "states.pt")

    shapes = ({0: torch.export.Dim.AUTO},)
    program = torch.export.export(EveryEntry(), (A,), dynamic_shapes=shapes)
    for node in program.graph.nodes:  # They hold the paths of the machine that wrote them.
        node.meta.pop("stack_trace", None)
    torch.export.save(program, folder / "graph.pt2")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
