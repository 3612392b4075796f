"""A dense tensor as each other kind of input, with gradients flowing back to it."""

import torch

from torch_isvd import Operator, isvd


def as_operator(A):
    return Operator(A.shape, lambda X: A @ X, lambda Y: A.mH @ Y, dtype=A.dtype)


def as_sparse(A, layout):
    """Zeros are stored too, so that the gradient on stored entries is the whole gradient."""
    m, n = A.shape
    if layout == torch.sparse_coo:
        index = torch.cartesian_prod(torch.arange(m), torch.arange(n)).T
        return torch.sparse_coo_tensor(index, A.flatten(), A.shape, check_invariants=True)
    return as_sparse(A, torch.sparse_coo).coalesce().to_sparse(layout=layout)


def through(convert, **fixed):
    return lambda A, rank, **options: isvd(convert(A), rank, **fixed, **options)
