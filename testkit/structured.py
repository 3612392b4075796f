"""Seeded batches built from structure: exact zeros, exact ties, and widely different scales.

Random dense matrices have none of these, and they are where eigensolvers break down. Each family
takes a `random.Random` and a shape `(batch, rows, columns)`, and gives a float64 batch. Entries
come from PyTorch's global generator, which `structured` seeds.
"""

from random import Random

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from .families import log_uniform

Shape = tuple[int, int, int]


def _chance(shape: Shape, least: float = 1e-3) -> Tensor:
    """A mask whose density differs for each matrix, log-uniformly from `least` to 1."""
    return torch.rand(shape) < least ** torch.rand(shape[0], 1, 1)


def gaussian(random: Random, shape: Shape) -> Tensor:
    return torch.randn(shape, dtype=torch.float64)


def mask(random: Random, shape: Shape) -> Tensor:
    zeros_and_ones = _chance(shape).double()
    return 1 - zeros_and_ones if random.random() < 0.2 else zeros_and_ones


def pruned(random: Random, shape: Shape) -> Tensor:
    return gaussian(random, shape) * _chance(shape)


def small_integers(random: Random, shape: Shape) -> Tensor:
    most = random.choice([1, 2, 5])
    return (torch.randint(-most, most + 1, shape) * _chance(shape, 0.02)).double()


def counts(random: Random, shape: Shape) -> Tensor:
    """Of word pairs: both words follow Zipf's law."""
    rows, columns = (1 / torch.arange(1.0, size + 1) for size in shape[1:])
    rates = log_uniform(random, 0.3, 100) * rows[:, None] * columns
    return torch.poisson(rates.expand(shape)).double()


def one_hot_rows(random: Random, shape: Shape) -> Tensor:
    return one_hot(torch.randint(random.randint(1, shape[2]), shape[:2]), shape[2]).double()


def relu_outputs(random: Random, shape: Shape) -> Tensor:
    inner = random.randint(1, shape[2])
    weights = torch.randn(shape[0], inner, shape[2], dtype=torch.float64) / inner**0.5
    biases = torch.randn(shape[0], 1, shape[2]) - random.uniform(0, 3)
    return (gaussian(random, (*shape[:2], inner)) @ weights + biases).relu()


def graph(random: Random, shape: Shape) -> Tensor:
    """Adjacency matrices or Laplacians, padded with isolated nodes."""
    side = min(shape[1:])
    links = _chance((shape[0], side, side), 0.3 / side).triu(1).double()
    links = links + links.mT
    links = torch.diag_embed(links.sum(-1)) - links if random.random() < 0.4 else links
    return torch.nn.functional.pad(links, (0, shape[2] - side, 0, shape[1] - side))


def permutation(random: Random, shape: Shape) -> Tensor:
    """With few different weights, so that values are tied many times over."""
    weights = torch.randint(random.choice([1, 2, 4]), (shape[0], 1, shape[2])) + 1
    return _shuffled(torch.eye(*shape[1:], dtype=torch.float64) * weights)


def blocks(random: Random, shape: Shape) -> Tensor:
    """Copies of one small block down the diagonal."""
    block = _plain(random, (shape[0], *(random.randint(1, min(size, 9)) for size in shape[1:])))
    rows, columns = torch.arange(shape[1])[:, None], torch.arange(shape[2])
    height, width = block.shape[1:]
    return block[:, rows % height, columns % width] * (rows // height == columns // width)


def repeats(random: Random, shape: Shape) -> Tensor:
    """Rows and columns drawn from a few."""
    rows, columns = (torch.randint(random.randint(1, size), (size,)) for size in shape[1:])
    return _plain(random, shape)[:, rows][:, :, columns]


def graded(random: Random, shape: Shape) -> Tensor:
    """Rows, columns or both shrink geometrically, by up to twenty digits."""
    rows, columns = (
        (random.choice([1, log_uniform(random, 1e-20, 1)]) ** torch.linspace(0, 1, size).double())
        for size in shape[1:]
    )
    return _plain(random, shape) * rows[:, None] * columns


def glued(random: Random, shape: Shape) -> Tensor:
    """Wilkinson's bidiagonal blocks, joined by tiny entries. Their values form tight clusters."""
    size, places = 2 * random.randint(1, 10) + 1, torch.arange(shape[1])[:, None]
    glue = 1e-16 ** torch.rand(shape[0], 1, 1, dtype=torch.float64)
    diagonal = ((places % size - size // 2).abs() + 1) * (places == torch.arange(shape[2]))
    above = torch.where(places % size == size - 1, glue, 1) * (places + 1 == torch.arange(shape[2]))
    return diagonal + above


def banded(random: Random, shape: Shape) -> Tensor:
    """Constant along each diagonal: shifts, differences and triangles of ones."""
    offsets = torch.arange(shape[1])[:, None] - torch.arange(shape[2])
    width = random.choice([1, 2, max(shape[1:])])
    bands = torch.randint(-1, 3, (shape[0], 3)).double()
    return bands[:, offsets.sign() + 1] * (offsets.abs() <= width)


def _plain(random: Random, shape: Shape) -> Tensor:
    return random.choice([gaussian, mask, pruned, small_integers, one_hot_rows])(random, shape)


def _shuffled(A: Tensor) -> Tensor:
    return A[:, torch.randperm(A.shape[1])][:, :, torch.randperm(A.shape[2])]


FAMILIES = (
    *(gaussian, mask, pruned, small_integers, counts, one_hot_rows, relu_outputs, graph),
    *(permutation, blocks, repeats, graded, glued, banded),
)


def _varied(random: Random, shape: Shape) -> Tensor:
    """One family, perhaps transposed, added to another, with dead lines, or shuffled."""
    batch, rows, columns = shape
    family = random.choice(FAMILIES)
    A = (
        family(random, (batch, columns, rows)).mT
        if random.random() < 0.5
        else family(random, shape)
    )
    if random.random() < 0.15:
        A = A + random.choice([1, 1e-3, 1e-7]) * random.choice(FAMILIES)(random, shape)
    for lines in ((batch, rows, 1), (batch, 1, columns)):
        if random.random() < 0.2:
            A = A * _chance(lines, 0.05)
    return _shuffled(A) if random.random() < 0.3 else A


def structured(seed: int, shape: Shape, dtype: torch.dtype, *, with_nan: bool = True) -> Tensor:
    """A batch that mixes up to three families, at times scaled, at times with NaN or inf in it."""
    random = Random(seed)
    torch.manual_seed(seed)
    parts = torch.arange(shape[0]).tensor_split(min(random.choice([1, 1, 3]), shape[0]))
    A = torch.cat([_varied(random, (len(part), *shape[1:])) for part in parts])
    A = A[torch.randperm(shape[0])].contiguous()
    if dtype.is_complex and random.random() < 0.8:
        # Turning rows and columns keeps the ties. Turning each entry keeps only the zeros.
        turns = [shape] if random.random() < 0.3 else [(*shape[:2], 1), (shape[0], 1, shape[2])]
        A = A * torch.exp(1j * sum(7 * torch.rand(x, dtype=torch.float64) for x in turns))
    if random.random() < 0.15:
        digits = 0.65 * torch.tensor(torch.finfo(dtype).max, dtype=torch.float64).log10()
        sizes = A.abs().amax((1, 2), keepdim=True).clamp_min(1e-30)
        A = A / sizes * 10 ** (digits * (2 * torch.rand(shape[0], 1, 1, dtype=torch.float64) - 1))
    if with_nan and random.random() < 0.15:
        for _ in range(1 + shape[0] // 50):
            A[tuple(map(random.randrange, shape))] = random.choice([torch.nan, torch.inf])
    return A.to(dtype)
