"""Hard inputs beside PyTorch's SVDs, and a network trained on digits."""

import torch
from sklearn.datasets import load_digits
from torch import nn

from tests.contract import CASES, RANK
from tests.matrices import exact_svd, gradient, product, randn
from torch_isvd import low_rank
from torch_isvd.nn import LowRankProjection, constrain_rank

from .measure import print_table


def train(steps: int, mode: str = "eager", backend: str = "inductor") -> tuple[float, int]:
    """Accuracy on 360 held-out digits, and the number of steps with a non-finite gradient."""
    torch.manual_seed(0)
    images, labels = (torch.tensor(array) for array in load_digits(return_X_y=True))
    images, (held, seen) = images.float() / 16, torch.randperm(len(labels)).tensor_split([360])
    model = nn.Sequential(
        constrain_rank(nn.Linear(64, 256), rank=16),
        nn.ReLU(),
        nn.Unflatten(1, (16, 16)),
        LowRankProjection(4),
        nn.Flatten(),
        nn.Linear(256, 10),
    )
    forward = torch.compile(model, fullgraph=True, backend=backend) if mode == "compiled" else model
    optimizer, bad = torch.optim.Adam(model.parameters(), lr=5e-3), 0
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    autocast = torch.autocast("cpu", torch.bfloat16, enabled=mode == "autocast")
    for _ in range(steps):
        batch = seen[torch.randint(len(seen), (32,))]
        with autocast:
            loss = nn.functional.cross_entropy(forward(images[batch]), labels[batch])
        optimizer.zero_grad()
        loss.backward()
        bad += not all(parameter.grad.isfinite().all() for parameter in model.parameters())
        optimizer.step()
        schedule.step()
    with torch.no_grad(), autocast:
        return float((model.eval()(images[held]).argmax(-1) == labels[held]).float().mean()), bad


def _svd_lowrank(A: torch.Tensor) -> torch.Tensor:
    U, S, V = torch.svd_lowrank(A, q=RANK + 10, niter=4)
    return product(U[:, :RANK], S[:RANK], V[:, :RANK].T)


def _svd(A: torch.Tensor) -> torch.Tensor:
    U, S, Vh = torch.linalg.svd(A, full_matrices=False)
    return product(U[:, :RANK], S[:RANK], Vh[:RANK])


METHODS = {
    "`low_rank`": lambda A: low_rank(A, RANK),
    "`torch.linalg.svd`": _svd,
    "`torch.svd_lowrank`": _svd_lowrank,
}


def hard_input_row(name: str) -> list[str]:
    """The error in eight directional derivatives, against float64 central differences."""
    A = CASES[name].matrix(dtype=torch.float32)
    weights, directions = randn(*A.shape, seed=50), randn(8, *A.shape, seed=51)
    step = 1e-6 * torch.linalg.svdvals(A.double())[RANK - 1]
    up, down = (product(*exact_svd(A + sign * step * directions, RANK)) for sign in (1, -1))
    slopes = ((up - down) * weights).sum((1, 2)) / (2 * step)
    cells = [name]
    for method in METHODS.values():
        torch.manual_seed(0)
        try:
            found = gradient(lambda A, method=method: (method(A) * weights).sum(), A)
        except torch.linalg.LinAlgError:
            cells.append("raises")
            continue
        if not found.isfinite().all():
            cells.append("**not finite**")
        elif "symmetric" in CASES[name].exact:
            error = ((found * directions).sum((1, 2)) - slopes).norm() / slopes.norm()
            cells.append(f"{error:.0e}")
        else:
            cells.append(f"finite, largest entry {found.abs().max():.0e}")
    return cells


if __name__ == "__main__":
    print_table(["Matrix", *METHODS], map(hard_input_row, CASES))
    results = ((mode, *train(2000, mode)) for mode in ("eager", "compiled", "autocast"))
    rows = ((mode, f"{accuracy:.1%}", bad) for mode, accuracy, bad in results)
    print_table(["Mode", "Held-out accuracy", "Steps with a non-finite gradient"], rows)
