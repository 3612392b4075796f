"""Making a full decomposition a registered op, and the base of the Function around it."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._support.autograd import BatchedFunction, save
from .._support.registration import LIBRARY, register
from .._support.torch_private import conjugation_on, is_plain

Compute = Callable[..., tuple[Tensor, ...]]


class Decomposition(BatchedFunction):
    """A Function whose derivatives need only its results. An unused result's gradient is `None`."""

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.set_materialize_grads(False)
        save(ctx, *output)


def as_op(schema: str, compute: Compute, shapes: Compute, backward: Callable[..., Any]) -> Compute:
    """Register `compute`. What is returned calls the op, or `compute` itself on a plain tensor."""

    def kernel(*inputs: Any) -> tuple[Tensor, ...]:
        with conjugation_on():
            return compute(*inputs)

    op = register(schema, kernel, shapes)
    # An exported graph holds the bare op, without the Function around it.
    torch.library.register_autograd(
        op.default,
        backward,
        setup_context=lambda ctx, inputs, output: ctx.save_for_backward(*output),
        lib=LIBRARY,
    )
    return lambda *inputs: (compute if is_plain(inputs[0]) else op)(*inputs)
