"""The matrices that speed is measured on."""

import torch
from torch import Tensor

from testkit.data import minilm_weights

# (batch, rows, columns, rank)
SHAPES = {
    "large": (1, 4096, 4096, 64),
    "weights": (12, 384, 1536, 32),
    "embedding": (1, 30522, 384, 64),
    "medium": (64, 512, 512, 16),
    "small": (256, 128, 128, 8),
    "tiny": (1024, 64, 64, 4),
}
# Layer-sized batches: (batch, rows, columns, rank).
LAYERS = [(1, 24, 20, 4), (16, 48, 32, 4), (24, 140, 72, 6), (32, 128, 64, 8), (4096, 3, 3, 2)]
NEARBY = {
    "near large": (1, 3600, 4400, 60),
    "near medium": (60, 540, 470, 18),
    "near small": (270, 120, 140, 9),
    "near tiny": (1100, 70, 58, 5),
}


def synthetic(batch: int, rows: int, columns: int, device: str = "cpu") -> tuple[Tensor, Tensor]:
    """Matrices with random singular vectors and σ_j = j^-0.5, and those values."""
    torch.manual_seed(0)
    short = min(rows, columns)
    U, V = (torch.linalg.qr(torch.randn(batch, size, short)).Q for size in (rows, columns))
    values = torch.arange(1.0, short + 1) ** -0.5
    return (U * values @ V.mT).to(device), values.double().expand(batch, -1)


def workload(name: str, device: str = "cpu") -> tuple[Tensor, Tensor, int]:
    """A batch, its leading singular values in float64 on the CPU, and the rank."""
    *shape, rank = (SHAPES | NEARBY)[name]
    if name in ("weights", "embedding"):
        real = [
            W if name == "embedding" or len(W) == 384 else W.T for W in minilm_weights().values()
        ]
        A = torch.stack([W for W in real if list(W.shape) == shape[1:]])
        A, values = A.to(device), torch.linalg.svdvals(A.double())
    else:
        A, values = synthetic(*shape, device)
    return A, values[:, :rank], rank


def value_error(found: Tensor, exact: Tensor) -> float:
    """The worst relative error among each matrix's values, averaged over the batch."""
    found = torch.as_tensor(found).detach().cpu()[..., : exact.shape[-1]]
    return float((found / exact - 1).abs().amax(-1).mean())
