"""The refit's two ways to learn from an example: block by block, and all factors together."""

import contextlib
import functools
import inspect
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..calibration.batches import fresh, run
from ..calibration.padding import Padding
from ..tensor_store import fetched, map_nested
from .blocks import LastBlockDone, block_error
from .descent import Descent
from .distance import distance
from .examples import Example
from .natural_gradient import Factor

# The share of the error that a trial step aims to remove. Most of a block's error comes from the
# blocks before it, and the block cannot remove it.
_TRIAL, _BLOCK_TRIAL = 0.25, 0.05
_OVERSHOOT = 1.2  # Of the best first step: momentum and the falling rate shorten the real ones.
_BLOCK_PACE = 0.7  # Likewise. Every block takes such a step, and longer ones mostly add noise.


def output_error(model: nn.Module, padding: Padding, example: Example) -> Tensor:
    """How far the model's outputs on the example are from the original's."""
    batch = fresh(example.batch)
    return distance(model, batch, padding.of(batch), fetched(example.reference))


class Together:
    """Fits all factors to the original's outputs."""

    description = "refitting"

    def __init__(
        self, error: Callable[[Example], Tensor], factors: Sequence[Factor], pace: float
    ) -> None:
        self._error, self._descent = error, Descent(factors, _TRIAL, pace * _OVERSHOOT)
        self.descents = [self._descent]

    def observe(self, example: Example) -> None:
        with self._descent.differentiating():
            self._descent.observe(self._error(example))

    def step(self, example: Example, remaining: float) -> None:
        measure = functools.partial(self._error, example)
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
        calls = itertools.count(1)
        last = sum(len(example.blocks[name]) for name in self._descents)
        with contextlib.ExitStack() as stack, contextlib.suppress(LastBlockDone):
            stack.enter_context(_without_cache(self._model))
            for name, descent in self._descents.items():
                wanted, block = example.blocks[name], self._blocks[name]
                hooks = _BlockHooks(descent, wanted, remaining, lambda: next(calls) == last)
                stack.enter_context(descent.differentiating())
                stack.enter_context(block.register_forward_pre_hook(hooks.enter, with_kwargs=True))
                stack.enter_context(block.register_forward_hook(hooks.leave, prepend=True))
            run(self._model, fresh(example.batch))


Stage = Together | BlockByBlock


class _BlockHooks:
    """The hooks on one block, for one example.

    They are the innermost ones, so others, such as those that collect a transformer's hidden
    states, see a single call and its final output.
    """

    def __init__(
        self,
        descent: Descent,
        wanted: list[Any],
        remaining: float | None,
        is_last: Callable[[], bool],
    ) -> None:
        self._descent, self._wanted, self._remaining = descent, iter(wanted), remaining
        self._is_last = is_last
        self._arguments: Any = None

    def enter(self, block: nn.Module, args: Any, kwargs: Any) -> None:
        if self._remaining is not None:
            self._arguments = _copied((args, kwargs))

    def leave(self, block: nn.Module, args: Any, output: Any) -> Any:
        wanted, is_last = fetched(next(self._wanted, None)), self._is_last()
        error = None if wanted is None else block_error(output, wanted)
        if error is not None and error.requires_grad:
            if self._remaining is None:
                self._descent.observe(error)
            else:
                self._descent.step(
                    error, lambda: block_error(self._repeat(block), wanted), self._remaining
                )
                output = None if is_last else self._repeat(block)
        self._arguments = None
        if is_last:
            raise LastBlockDone
        return map_nested(output, Tensor, Tensor.detach)

    @torch.no_grad()
    def _repeat(self, block: nn.Module) -> Any:
        args, kwargs = _copied(self._arguments)
        return block.forward(*args, **kwargs)


@contextlib.contextmanager
def _without_cache(model: nn.Module) -> Iterator[None]:
    """Pass `use_cache=False` to each module that makes a cache, however deep it is in the model.

    A block's second call would otherwise add its tokens to the cache again.
    """

    def switch_off(position: int, module: nn.Module, args: Any, kwargs: Any) -> Any:
        return args, kwargs if position < len(args) else kwargs | {"use_cache": False}

    def visit(module: nn.Module) -> None:
        names = []
        with contextlib.suppress(ValueError, AttributeError):  # A scripted module has no signature.
            names = list(inspect.signature(module.forward).parameters)
        if "use_cache" in names:
            hook = functools.partial(switch_off, names.index("use_cache"))
            stack.enter_context(module.register_forward_pre_hook(hook, with_kwargs=True))
        else:
            for child in module.children():
                visit(child)

    with contextlib.ExitStack() as stack:
        visit(model)
        yield


def _copied(arguments: Any) -> Any:
    """A block may change its input in place."""
    return map_nested(arguments, Tensor, lambda tensor: tensor.detach().clone())
