"""Hard inputs beside PyTorch's SVDs, and a network trained on digits."""

import torch

from testkit.contract import CASES, RANK
from testkit.digits import train
from testkit.matrices import exact_svd, gradient, product, randn
from torch_isvd import low_rank

from .measure import print_table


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
