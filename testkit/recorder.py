"""Counting the ops that a call launches, and its waits for the device."""

import contextlib
from collections import Counter
from collections.abc import Iterator
from unittest import mock

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from torch_isvd import isvd, low_rank
from torch_isvd._linalg import arrays
from torch_isvd._op import custom_ops

from .routes import backend

READS = ("_local_scalar_dense", "nonzero", "is_nonzero", "to_host")


class Recorder(TorchDispatchMode):
    """Counts the ops that are not views."""

    def __init__(self) -> None:
        super().__init__()
        self.counts: Counter[str] = Counter()
        self.dtypes: set[torch.dtype] = set()

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        # Beneath autograd a composite op arrives whole, and would count as one.
        with self:
            result = op.decompose(*args, **(kwargs or {}))
        if result is not NotImplemented:
            return result
        result, name = op(*args, **(kwargs or {})), op.overloadpacket.__name__
        if not op.is_view and name != "_unsafe_view":
            self.counts[name] += 1
        if isinstance(result, Tensor) and result.ndim > 0:
            self.dtypes.add(result.dtype)
        return result

    @property
    def ops(self) -> int:
        return self.counts.total()

    @property
    def waits(self) -> int:
        return sum(self.counts[name] for name in (*READS, "_linalg_eigh", "_linalg_svd"))


@contextlib.contextmanager
def recorded() -> Iterator[Recorder]:
    """A recorder that sees inside the registered ops."""
    recorder = Recorder()

    def read(tensor: Tensor, to_numpy=arrays.to_numpy):
        recorder.counts["to_host"] += 1
        return to_numpy(tensor)

    with (
        mock.patch.object(custom_ops, "is_plain", return_value=True),
        mock.patch.object(arrays, "to_numpy", read),
        recorder,
    ):
        yield recorder


def counts(A: Tensor, rank: int) -> dict[str, Recorder]:
    found, cotangent = {}, torch.randn_like(A)
    with backend("accelerator"):
        with recorded() as found["forward"]:
            isvd(A, rank)
        with recorded() as found["refine=4"]:
            isvd(A, rank, refine=4)
        with recorded() as found["forward for a gradient"]:
            projected = low_rank(A.detach().requires_grad_(), rank)
        with recorded() as found["backward"]:
            projected.backward(cotangent)
    return found
