"""Whitening, rotations and the full decompositions, beside what people use for them today."""

import argparse
import importlib.util
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from torch_isvd import compat, nearest_rotation, spectral_map

from .measure import interleaved, machine, print_table

Layer = Callable[[Tensor], Tensor]

WHITENING = [(512, 512), (32, 64, 64)]
ROTATIONS = [(50_000, 3, 3)]
SQUARE = [(3, 3), (32, 32), (128, 128), (512, 512), (1024, 1024), (8, 128, 128), (32, 64, 64)]
SMALL_BATCHES = [(10_000, 3, 3), (4096, 8, 8), (1024, 16, 16), (256, 32, 32)]
RECTANGULAR = [(1000, 100), (100, 1000), (1024, 32, 8)]


def inverse_root(values: Tensor) -> Tensor:
    return (values + 1e-5).rsqrt()


def whiten(covariance: Tensor) -> Tensor:
    return spectral_map(covariance, covariance.shape[-1], inverse_root, hermitian=True)


def whiten_by_eigh(covariance: Tensor) -> Tensor:
    values, V = torch.linalg.eigh(covariance)
    return (V * inverse_root(values)[..., None, :]) @ V.mT


def covariances(shape: tuple[int, ...]) -> Tensor:
    X = torch.randn(*shape[:-1], 4 * shape[-1])
    return X @ X.mT / X.shape[-1]


def step(layer: Layer, A: Tensor) -> Callable[[], object]:
    """A forward and a backward, with a fixed cotangent."""
    A = A.clone().requires_grad_()
    weights = torch.randn_like(layer(A))
    return lambda: torch.autograd.grad(layer(A), A, weights)


def row(name: str, A: Tensor, ours: Callable, theirs: Callable, rounds: int) -> list[str]:
    mine, other = interleaved({"ours": ours, "theirs": theirs}, rounds, budget=1).values()
    shape = " × ".join(map(str, A.shape))
    return [name, shape, f"{1e3 * mine:.2f}", f"{1e3 * other:.2f}", f"{other / mine:.2f}"]


def of_vectors(decompose: Callable, A: Tensor) -> Tensor:
    """A result that depends on every factor, and not on their signs."""
    return torch.cat([factor.square().flatten() for factor in decompose(A)])


def rows(shrink: Callable[[list], list], rounds: int) -> Iterator[list[str]]:
    for A in map(covariances, shrink(WHITENING)):
        yield row("Whitening step, `eigh`", A, step(whiten, A), step(whiten_by_eigh, A), rounds)
    if importlib.util.find_spec("roma") is None:
        print("The rotations are left out, because roma is not installed.")
    else:
        import roma

        for A in map(torch.randn, shrink(ROTATIONS)):
            steps = step(nearest_rotation, A), step(roma.special_procrustes, A)
            yield row("Rotation step, roma", A, *steps, rounds)
    square = SQUARE + SMALL_BATCHES
    for name, inputs, keywords in (
        ("svd", map(torch.randn, shrink(square + RECTANGULAR)), {"full_matrices": False}),
        ("eigh", map(covariances, shrink(square)), {}),
    ):
        calls = [partial(getattr(module, name), **keywords) for module in (compat, torch.linalg)]
        for A in inputs:
            yield row(f"`{name}`", A, *(partial(call, A) for call in calls), rounds)
            steps = (step(partial(of_vectors, call), A) for call in calls)
            yield row(f"`{name}` step", A, *steps, rounds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one tiny shape, to see that it runs")
    quick = parser.parse_args().quick
    torch.manual_seed(0)
    print(machine())
    print_table(
        ["Workload, against", "Shape", "Ours, ms", "Theirs, ms", "Speed-up"],
        rows(lambda shapes: [(4, 3, 3)] if quick else shapes, 1 if quick else 30),
    )


if __name__ == "__main__":
    main()
