"""Modules that change the singular values of their input."""

from typing import Any, Unpack

import torch
from torch import Tensor, nn

from .._matrices.foreign import to_dense
from .._op.arguments import Keywords, check_options
from .._spectral.function import Function
from .._spectral.maps import check_function, soft_threshold, spectral_map
from .._support.checks import check_count, check_flag, check_number
from ._layers import RankModule


class SpectralMap(RankModule):
    """`spectral_map` of the last two dimensions. If `f` is a module, it is trained with this one.

    It maps `(*, m, n)` to `(*, m, n)`.

    Args:
        rank: how many values are kept; the others map to zero.
        f: a real function that acts on each value alone.
        hermitian: the input is Hermitian, and f gets its eigenvalues.
        warn_null_space: warn if f(0) is not 0 and a kept value is zero, with arbitrary vectors.
        options: those of `isvd`.

    Example:
        >>> nearest_orthogonal = SpectralMap(3, torch.ones_like)
        >>> Q = nearest_orthogonal(torch.randn(3, 3))
        >>> torch.allclose(Q @ Q.T, torch.eye(3), atol=1e-4)
        True
    """

    # Modules that were pickled before these arguments existed read them from here.
    hermitian = False
    warn_null_space = True

    def __init__(
        self,
        rank: int,
        f: Function,
        *,
        hermitian: bool = False,
        warn_null_space: bool = True,
        **options: Unpack[Keywords],
    ) -> None:
        super().__init__(rank, **options)
        check_function(f)
        self.f = f
        self.hermitian = check_flag("hermitian", hermitian)
        self.warn_null_space = check_flag("warn_null_space", warn_null_space)

    def forward(self, A: Tensor) -> Tensor:
        return spectral_map(
            A,
            self.rank,
            self.f,
            hermitian=self.hermitian,
            warn_null_space=self.warn_null_space,
            **self.options,
        )

    def extra_repr(self) -> str:
        return super().extra_repr() + ", hermitian=True" * self.hermitian


class SoftThreshold(nn.Module):
    """`soft_threshold` of the last two dimensions. It maps `(*, m, n)` to `(*, m, n)`.

    Args:
        threshold: where it starts; a number, or a tensor that broadcasts to the input's batch.
        learnable: whether `threshold` is a parameter or a buffer. Its absolute value is used, so
            an optimiser's step past zero does no harm.
        max_rank: as for `soft_threshold`.
        options: those of `isvd`.

    Example:
        >>> layer = SoftThreshold(1.5)
        >>> layer(torch.diag(torch.tensor([3.0, 2.0, 1.0]))).sum().backward()
        >>> layer.threshold.grad
        tensor(-2.)
    """

    threshold: Tensor

    def __init__(
        self,
        threshold: Any,
        *,
        learnable: bool = True,
        max_rank: int | None = None,
        **options: Unpack[Keywords],
    ) -> None:
        super().__init__()
        check_options(0, options)
        self.max_rank = None if max_rank is None else check_count("max_rank", max_rank)
        self.options = options
        if hasattr(threshold, "__array__"):
            start = to_dense(threshold, "threshold").detach().clone()
            if not start.is_meta:
                check_number("threshold", start.min(), allow_zero=True)
        else:
            start = torch.tensor(check_number("threshold", threshold, allow_zero=True))
        if learnable:
            self.threshold = nn.Parameter(start)
        else:
            self.register_buffer("threshold", start)

    def forward(self, A: Tensor) -> Tensor:
        # Not `abs`, whose gradient is zero at zero: a threshold that starts there would stay.
        threshold = torch.where(self.threshold < 0, -self.threshold, self.threshold)
        return soft_threshold(A, threshold, max_rank=self.max_rank, **self.options)

    def extra_repr(self) -> str:
        shown = {"max_rank": self.max_rank, **self.options}
        return ", ".join(f"{name}={value!r}" for name, value in shown.items() if name != "init")
