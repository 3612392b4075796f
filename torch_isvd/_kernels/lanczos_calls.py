"""As `calls.py`, for the kernels that start block Lanczos and take its steps."""

from typing import NamedTuple

from torch import Tensor

from . import cuts
from .calls import by_rows, entries_of, product_sizes, require, twice_job
from .launching import run
from .library import Kernel


def average_pair(sketches: Tensor) -> tuple[Tensor, Tensor]:
    """The orthonormal average of the two halves of a block, and the `(batch,)` better score."""
    batch, rows, length = sketches.shape
    require(rows % 2 == 0 and rows <= 2 * length, sketches)
    basis = sketches.new_empty((batch, rows // 2, length))
    score = sketches.new_empty((batch, 1, 1), dtype=sketches.dtype.to_real())
    work, scalars = 4 * sketches.numel() * rows, (sketches.is_complex(),)
    run(
        Kernel.AVERAGE_PAIR,
        basis,
        score,
        by_rows(sketches),
        batch=batch,
        work=work,
        scalars=scalars,
    )
    return basis, score.view(batch)


def lanczos_step(
    product: Tensor, basis: Tensor, core: Tensor, first: int, least_kept: float
) -> tuple[Tensor, Tensor | None]:
    """The remainder and the next block, as `LanczosArguments` in c/job.h explains them.

    `core` is filled in place. There is no next block if a row of it depends on the basis.
    """
    (batch, width, _), size = product.shape, basis.shape[1]
    require(_fit(product, basis, core) and 0 <= first <= size - width, product, basis)
    following, remainder = product.new_empty(product.shape), product.new_empty(product.shape)
    operands = following, remainder, core, by_rows(product), basis
    work, scalars = 4 * product.numel() * size, (product.is_complex(), first, least_kept)
    succeeded = run(Kernel.LANCZOS_STEP, *operands, batch=batch, work=work, scalars=scalars)
    return remainder, following if succeeded else None


class Entries(NamedTuple):
    """A dense matrix as `multiply_twice` takes it."""

    tensor: Tensor
    is_split: bool = False


def lanczos_run(
    block: Tensor,
    A: Entries,
    scale: Tensor,
    state: tuple[Tensor, Tensor, Tensor | None],
    steps: int,
    least_kept: float,
) -> tuple[Tensor, Tensor] | None:
    """Several steps with their products, from `block`: the last remainder and the next block.

    They fill the last rows of the basis, the core and the images in `state`. `None` if any step had
    no next block; the rows before those are then unchanged.
    """
    (basis, core, images), (batch, width, _, columns) = state, product_sizes(block, A.tensor)
    fits = len(block) == batch and _fit(block, basis, core) and 0 < steps * width <= basis.shape[1]
    if images is not None:
        fits = fits and images.shape == (*basis.shape[:2], columns) and _has_plain_rows(images)
    require(fits, block, basis, A.tensor)
    kernel, work, parts = twice_job(block, A.tensor, A.is_split)
    workers = cuts.threads_for(work) if parts > 1 else 1
    following, remainder = block.new_empty(block.shape), block.new_empty(block.shape)
    succeeded = run(
        Kernel.LANCZOS_RUN,
        *(following, remainder, core, basis, images, by_rows(block), A.tensor, scale),
        batch=batch,
        work=steps * work if workers == 1 else 0,  # Otherwise each product starts the threads.
        scalars=(entries_of(A.tensor), steps, least_kept, kernel, parts, workers),
    )
    return (remainder, following) if succeeded else None


def _fit(block: Tensor, basis: Tensor, core: Tensor) -> bool:
    """Whether these belong together, and there is room for a block after the basis."""
    (batch, width, length), size = block.shape, basis.shape[1]
    fits = basis.shape == (batch, size, length) and core.shape == (batch, size, size)
    return fits and size + width <= length and _has_plain_rows(basis) and _has_plain_rows(core)


def _has_plain_rows(tensor: Tensor) -> bool:
    return tensor.stride(2) == 1 and not tensor.is_conj()
