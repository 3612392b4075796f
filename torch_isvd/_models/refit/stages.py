"""The refit's two ways to learn from an example: block by block, and all factors together."""

import contextlib
import functools
import inspect
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..calibration.batches import fresh, run
from ..tensor_store import map_nested, taken
from .blocks import block_error
from .descent import Descent
from .distance import distance
from .examples import Example
from .natural_gradient import Factor

# The share of the error that a trial step aims to remove. Most of a block's error comes from the
# blocks before it, and is beyond its reach.
_TRIAL, _BLOCK_TRIAL = 0.25, 0.05
_OVERSHOOT = 1.2  # Of the best first step: momentum and the falling rate shorten the real ones.
_BLOCK_PACE = 0.7  # Likewise. Every block takes such a step, and longer ones mostly add noise.


def output_error(model: nn.Module, example: Example) -> Tensor:
    return distance(model, fresh(example.batch), taken(example.reference))


class Together:
    """Fits all factors to the original's outputs."""

    description = "refitting"

    def __init__(self, model: nn.Module, factors: Sequence[Factor], pace: float) -> None:
        self._model, self._descent = model, Descent(factors, _TRIAL, pace * _OVERSHOOT)
        self.descents = [self._descent]

    def observe(self, example: Example) -> None:
        with self._descent.differentiating():
            self._descent.observe(output_error(self._model, example))

    def step(self, example: Example, remaining: float) -> None:
        measure = functools.partial(output_error, self._model, example)
        with self._descent.differentiating():
            self._descent.step(measure(), measure, remaining)


class BlockByBlock:
    """Fits each block, on the inputs that it gets now, to the outputs that it had in the original.

    The model runs as usual. When a block returns, it takes its step and is called again, and the
    model goes on with the new output. Otherwise all later blocks would correct the same error.
    """

    description = "refitting blocks"

    def __init__(
        self, model: nn.Module, blocks: dict[str, nn.Module], factors: Sequence[Factor]
    ) -> None:
        self._model, self._blocks = model, blocks
        self._descents: dict[str, Descent] = {}
        left = {factor.parameter: factor for factor in factors}
        for name, block in blocks.items():
            if own := [left.pop(x) for x in block.parameters() if x in left]:
                self._descents[name] = Descent(own, _BLOCK_TRIAL, _BLOCK_PACE)
        self.descents = list(self._descents.values())

    def observe(self, example: Example) -> None:
        with contextlib.ExitStack() as stack:
            for factor in (x for descent in self.descents for x in descent.fitted):
                if factor.layer is not None:
                    stack.enter_context(factor.layer.register_forward_hook(factor.watch))
            self.step(example, None)

    def step(self, example: Example, remaining: float | None) -> None:
        """With `None`, the curvature is measured and no step is taken."""
        args, kwargs = fresh(example.batch)
        given = inspect.signature(self._model.forward).parameters
        if "use_cache" in list(given)[len(args) :]:  # A block's second call would add to it again.
            kwargs["use_cache"] = False
        with contextlib.ExitStack() as stack:
            for name, descent in self._descents.items():
                block, visit = self._blocks[name], _Visit(descent, example.blocks[name], remaining)
                stack.enter_context(descent.differentiating())
                stack.enter_context(
                    block.register_forward_pre_hook(visit.enter, with_kwargs=True, prepend=True)
                )
                stack.enter_context(block.register_forward_hook(visit.leave))
            run(self._model, (args, kwargs))


Stage = Together | BlockByBlock


class _Visit:
    """The hooks on one block, for one example."""

    def __init__(self, descent: Descent, wanted: list[Any], remaining: float | None) -> None:
        self._descent, self._wanted, self._remaining = descent, iter(wanted), remaining
        self._arguments: Any = None
        self._is_repeating = False

    def enter(self, block: nn.Module, args: Any, kwargs: Any) -> None:
        if not self._is_repeating and self._remaining is not None:
            self._arguments = _copied((args, kwargs))

    def leave(self, block: nn.Module, args: Any, output: Any) -> Any:
        if self._is_repeating:
            return output
        wanted = taken(next(self._wanted, None))
        error = None if wanted is None else block_error(output, wanted)
        if error is not None and error.requires_grad:
            if self._remaining is None:
                self._descent.observe(error)
            else:
                self._descent.step(
                    error, lambda: block_error(self._repeat(block), wanted), self._remaining
                )
                output = self._repeat(block)
        self._arguments = None
        return map_nested(output, Tensor, Tensor.detach)

    @torch.no_grad()
    def _repeat(self, block: nn.Module) -> Any:
        args, kwargs = _copied(self._arguments)
        self._is_repeating = True
        output = block(*args, **kwargs)
        self._is_repeating = False
        return output


def _copied(arguments: Any) -> Any:
    """A block may change its input in place."""
    return map_nested(arguments, Tensor, lambda tensor: tensor.detach().clone())
