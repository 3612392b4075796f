"""Seeded families of matrices that could fool a stopping rule.

Each takes a `random.Random` and a number of entries, and returns a float32 batch of about that
size and a rank.
"""

import functools
import math
from random import Random

import torch
from sklearn.datasets import load_digits, load_sample_images
from torch import Tensor

from .data import minilm_weights

Draw = tuple[Tensor, int]


def log_uniform(random: Random, low: float, high: float) -> float:
    return math.exp(random.uniform(math.log(low), math.log(high)))


def _sizes(random: Random, entries: int, least: int = 24) -> tuple[int, int, int, int]:
    """A batch, two sides and a rank."""
    short = round(log_uniform(random, least, min(900, max(least, entries**0.5 / 2))))
    long = round(short * log_uniform(random, 1, max(1, min(12, entries / short**2))))
    rank = round(log_uniform(random, 1, max(2, short / 5)))
    sides = (short, long) if random.random() < 0.5 else (long, short)
    return max(1, entries // (short * long)), *sides, rank


def _with_values(values: Tensor, rows: int, columns: int) -> Tensor:
    """The batch shares its long side's vectors, which no route's random start can tell."""
    batch, short = values.shape
    left = torch.linalg.qr(torch.randn(batch, short, short)).Q
    right = torch.linalg.qr(torch.randn(max(rows, columns), short)).Q
    A = (left * values[:, None]) @ right.T
    return A if rows <= columns else A.mT.contiguous()


def gaussian(random: Random, entries: int) -> Draw:
    *shape, rank = _sizes(random, entries)
    return torch.randn(shape), rank


def decaying(random: Random, entries: int) -> Draw:
    """Powers and geometric series, from nearly flat to falling past float32's range."""
    batch, rows, columns, rank = _sizes(random, entries)
    places = torch.arange(1.0, min(rows, columns) + 1)
    if random.random() < 0.6:
        values = places ** -log_uniform(random, 0.03, 3)
    else:
        values = log_uniform(random, 1e-5, 0.9) ** (places / rank)
    jitter = 1 + random.choice([0, 0.1]) * torch.randn(batch, len(places))
    return _with_values(values * jitter, rows, columns), rank


def _steps(random: Random, count: int, top: int, plateau: Tensor) -> Tensor:
    """`top` distinct values, then the plateau, then a lower bulk."""
    batch, length = plateau.shape
    above = plateau[:, :1] * (1 + log_uniform(random, 0.2, 20) * torch.rand(batch, top))
    bulk = plateau[:, -1:] * random.choice([0, 0.05, 0.4, 0.8, 0.95])
    return torch.cat([above, plateau, bulk * torch.linspace(1, 0, count - top - length)], dim=1)


def spiked_plateau(random: Random, entries: int) -> Draw:
    """A few values that stand 1 to 30 % above many equal ones."""
    batch, rows, columns, rank = _sizes(random, entries, least=48)
    count, top = min(rows, columns), random.choice([0, random.randrange(rank)])
    length = random.randint((count - top) // 3, count - top)
    plateau = torch.linspace(1, 1 - random.choice([0, 0, 0.003, 0.03]), length).repeat(batch, 1)
    spikes = random.randint(1, 3)
    plateau[:, :spikes] *= 1 + 0.01 * 30 ** torch.rand(batch, spikes)
    return _with_values(_steps(random, count, top, plateau), rows, columns), rank


def cluster(random: Random, entries: int) -> Draw:
    """Nearly equal values, often more of them than a block has rows, near or across the cut."""
    batch, rows, columns, _ = _sizes(random, entries, least=80)
    count = min(rows, columns)
    rank = random.randint(6, max(count // 5, 24))
    top, length = random.randrange(rank), random.randint(5, min(count - rank, 3 * rank))
    spread = random.choice([0, 1e-4, 1e-3, 0.01, 0.03, 0.1])
    plateau = (1 - spread * torch.rand(batch, length)).sort(descending=True).values
    return _with_values(_steps(random, count, top, plateau), rows, columns), rank


def graph(random: Random, entries: int) -> Draw:
    """Communities that are cliques or dense, with a few links between them."""
    _, rows, columns, _ = _sizes(random, entries, least=60)
    side, size = min(rows, columns), random.randint(3, 12)
    batch, community = max(1, entries // side**2), torch.arange(side) // size
    inside, between = random.choice([1, 1, 0.9, 0.5]), log_uniform(random, 0.02, 2) / side
    chance = torch.where(community == community[:, None], inside, between)
    links = (torch.rand(batch, side, side) < chance).triu(1).float()
    return links + links.mT, random.randint(1, side // 5)


def kernel(random: Random, entries: int) -> Draw:
    """Gaussian and Laplace kernels between random points."""
    batch, rows, columns, rank = _sizes(random, entries)
    points = torch.randn(batch, max(rows, columns), random.choice([1, 2, 3, 10]))
    distances = torch.cdist(points[:, :rows], points[:, :columns]) / log_uniform(random, 0.2, 4)
    return (-(distances ** random.choice([1, 2]))).exp(), rank


def large_mean(random: Random, entries: int) -> Draw:
    A, rank = random.choice([gaussian, decaying])(random, entries)
    return A / A.std() + log_uniform(random, 1, 300), rank


def long_side(random: Random, entries: int) -> Draw:
    """Integer channels with a large mean, as the pixels of a photograph have."""
    channels = random.randint(2, 6)
    noise = torch.randint(-3, 4, (1, entries // channels, channels)) * torch.arange(1, channels + 1)
    return (noise + torch.randint(100, 240, (channels,))).float(), random.randint(1, channels)


def _tiles(random: Random, entries: int, whole: Tensor) -> Draw:
    _, rows, columns, rank = _sizes(random, entries)
    rows, columns = min(rows, whole.shape[0]), min(columns, whole.shape[1])
    corners = [
        (random.randint(0, whole.shape[0] - rows), random.randint(0, whole.shape[1] - columns))
        for _ in range(max(1, entries // (rows * columns)))
    ]
    tiles = [whole[top : top + rows, left : left + columns] for top, left in corners]
    return torch.stack(tiles), min(rank, rows, columns)


@functools.cache
def _pictures() -> list[Tensor]:
    photographs = [torch.tensor(image.copy()).float() for image in load_sample_images().images]
    return [
        *(x for image in photographs for x in image.unbind(-1)),
        torch.tensor(load_digits().data).float(),
    ]


def photograph(random: Random, entries: int) -> Draw:
    """Tiles of scikit-learn's two photographs and of its digits."""
    return _tiles(random, entries, random.choice(_pictures()))


def weights(random: Random, entries: int) -> Draw:
    """MiniLM's matrices, and tiles of them."""
    whole = random.choice(list(minilm_weights().values()))
    if random.random() < 0.2 and whole.numel() <= entries:
        return whole[None], round(log_uniform(random, 1, 96))
    return _tiles(random, entries, whole)


SYNTHETIC = (gaussian, decaying, spiked_plateau, cluster, graph, kernel, large_mean, long_side)
FAMILIES = {family.__name__: family for family in (*SYNTHETIC, photograph, weights)}
