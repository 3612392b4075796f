"""Whether a sparse matrix equals its adjoint, found without transposing it.

Give each row a random 64-bit label a, and read each entry's bits as integers b. Then the sum of
`bᵢⱼ aᵢ aⱼ (aᵢ - aⱼ)` is zero for a symmetric matrix, whose terms cancel in pairs.
For any other it is a polynomial in the labels that is zero, modulo 2⁶⁴, about once in a billion.
"""

import torch
from torch import Tensor

_RUN_ROWS = 2**13  # The entries of this many rows are hashed at once, which keeps the copies small.


def equals_adjoint(matrix: Tensor) -> bool:
    """For a square CSR matrix."""
    starts, side = matrix.crow_indices(), matrix.shape[0]
    generator = torch.Generator(matrix.device).manual_seed(0)
    labels = torch.randint(2**62, (side,), generator=generator, device=matrix.device)
    total = labels.new_zeros(())
    for top in range(0, side, _RUN_ROWS):
        edges = starts[top : top + _RUN_ROWS + 1]
        run = slice(int(edges[0]), int(edges[-1]))
        own = labels[top : top + _RUN_ROWS].repeat_interleave(edges.diff())
        other = labels.index_select(0, matrix.col_indices()[run])
        values, difference = matrix.values()[run].clone(), own - other
        if values.is_complex():  # With these signs, a Hermitian matrix is symmetric.
            if ((difference == 0) & (values.imag != 0)).any():
                return False
            values = torch.stack([values.real, values.imag * difference.sign()], dim=1)
        # Adding zero turns -0.0 into 0.0.
        words = (
            values.add_(0.0).view(-1).view(torch.int32).view(len(own), matrix.dtype.itemsize // 4)
        )
        sums = (difference.mul_(own).mul_(other)[:, None] * words).sum(0)
        total = total + sums
    return not total.any()
