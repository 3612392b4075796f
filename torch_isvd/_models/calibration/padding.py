"""Which rows of a layer's output are real tokens, and which are padding.

A mask is `(batch, position)`, but a layer may hold its tokens positions first, or flattened, or
work on another sequence of the same length. Shapes alone cannot tell these cases apart. So the
model is also run with one sequence's last position cut off, and each output that gets shorter shows
which sequence it belongs to, and along which dimension.
"""

import contextlib
import functools
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ..report import warn
from ..weights.locations import WeightLocation
from .batches import Batch, fresh, is_out_of_memory, named_inputs, run, with_inputs
from .watching import Use, Watcher, one_expert_at_a_time

OUTPUT = "the model's output"
"""The name under which the model's own outputs are looked up."""

# For each sequence, the arguments that mask it. The first marks real tokens, the others padding.
_MASKS = {
    "encoder": ("attention_mask", "src_key_padding_mask", "key_padding_mask"),
    "decoder": ("decoder_attention_mask", "tgt_key_padding_mask"),
}
_DECODER_ARGUMENT = re.compile("decoder_|tgt|labels")
_MASK_ENDS = ("attention_mask", "padding_mask")
_SQUARE_MASKS = ("src_mask", "tgt_mask", "attn_mask", "mask")  # These are (position, position).
# Used only with a warning, for a model that cannot be run on a shorter sequence.
_DECODER_LAYER = re.compile(r"(?!.*(EncDecAttention|encoder_attn|crossattention).*\.[kv]).*decoder")

_Call = tuple[str, int]  # A weight's or a block's name, and how often it was used before.


@dataclass(frozen=True)
class _Layout:
    sequence: str | None
    """A key of `_MASKS`, or `None` for rows that are not tokens, such as a picture's patches."""
    batch_first: bool = True

    def arrange(self, masks: Mapping[str, Tensor | None], shape: torch.Size) -> Tensor | None:
        """The sequence's mask in this layout, if that has the given shape."""
        if self.sequence is None or (mask := masks.get(self.sequence)) is None:
            return None
        mask = mask if self.batch_first else mask.T
        return next((x for x in (mask, mask.flatten()) if x.shape == shape), None)


class Padding:
    """Learns the layout of each output, from the first padded batch with each set of arguments.

    `batch_first` is the caller's word on outputs whose layout cannot be learned.
    """

    def __init__(
        self,
        model: nn.Module,
        locations: Sequence[WeightLocation],
        blocks: Mapping[str, nn.Module],
        batch_first: bool | None = None,
    ) -> None:
        self._model, self._locations, self._blocks = model, locations, blocks
        self._batch_first, self._has_warned = batch_first, False
        self._layouts: dict[frozenset[str], dict[_Call, _Layout]] = {}

    def of(self, batch: Batch) -> "Masks":
        """For one run on `batch`. Call it in eval mode, and first before any weight is replaced."""
        inputs = named_inputs(self._model, batch)
        masks = {"encoder": _find_mask(inputs, "encoder")}
        if any(name.startswith(("decoder_input", "tgt")) for name in inputs) or (
            getattr(getattr(self._model, "config", None), "is_encoder_decoder", False)
        ):
            masks["decoder"] = _find_mask(inputs, "decoder")
        layouts: dict[_Call, _Layout] = {}
        if any(mask is not None and not mask.all() for mask in masks.values()):
            if (names := frozenset(inputs)) not in self._layouts:
                self._layouts[names] = self._learn(batch, masks)
            layouts = self._layouts[names]
        return Masks(self, masks, layouts)

    def guess(
        self, name: str, masks: Mapping[str, Tensor | None], shape: torch.Size, in_attention: bool
    ) -> _Layout:
        """The layout that fits the shape. If several fit and they disagree, this warns."""
        is_decoder = "decoder" in masks and (name == OUTPUT or _DECODER_LAYER.match(name))
        sequence = "decoder" if is_decoder else "encoder"
        stated = False if in_attention else self._batch_first
        orders = (True, False) if stated is None else (stated, not stated)
        layouts = [_Layout(sequence, order) for order in orders]
        fitting = [(x, mask) for x in layouts if (mask := x.arrange(masks, shape)) is not None]
        if stated is None and len(fitting) == 2 and not torch.equal(fitting[0][1], fitting[1][1]):
            self._warn(
                f"calibration could not tell whether {name} has the batch or the positions first, "
                "and masked its padding as if the batch came first; say which with "
                "batch_first=True or batch_first=False"
            )
        rivals = [_Layout(side, order) for side in masks if side != sequence for order in orders]
        rival_masks = [x.arrange(masks, shape) for x in rivals]
        if name != OUTPUT and any(x is not None and not x.all() for x in rival_masks):
            self._warn(
                f"calibration could not tell which sequence {name} works on, and took it for the "
                f"{sequence}'s; to settle it, give the encoder and the decoder different lengths"
            )
        return fitting[0][0] if fitting else _Layout(None)

    def _warn(self, message: str) -> None:
        if not self._has_warned:
            self._has_warned = True
            warn(message)

    def _learn(self, batch: Batch, masks: Mapping[str, Tensor | None]) -> dict[_Call, _Layout]:
        inputs, whole = named_inputs(self._model, batch), self._row_sizes(batch)
        tensors = {name: x for name, x in inputs.items() if isinstance(x, Tensor) and x.ndim > 1}
        layouts: dict[_Call, _Layout] = {}
        uncut, is_complete = set(tensors), True
        for sequence, mask in masks.items():
            own = {
                name: x
                for name, x in tensors.items()
                if len(masks) == 1 or bool(_DECODER_ARGUMENT.match(name)) == (sequence == "decoder")
            }
            for changes in self._cuts(batch, own, mask):
                if (shorter := self._try(batch, changes)) is None:
                    continue
                for call in whole.keys() & shorter.keys():
                    if whole[call].shape != shorter[call].shape:
                        layouts[call] = _layout_of(sequence, whole[call], shorter[call], mask)
                uncut -= changes.keys()
                break
            else:
                is_complete = False
        if is_complete and any(tensors[name].is_floating_point() for name in uncut):
            # What kept its shape comes from another input, such as a picture.
            return dict.fromkeys(whole, _Layout(None)) | layouts
        mask = masks["encoder"]
        if len(masks) > 1 or "input_ids" not in tensors or mask is None or len(mask) == 1:
            return layouts
        # A model may pad the positions again itself, as Longformer does. It keeps the batch's size.
        if unknown := [x for x in whole.keys() - layouts.keys() if whole[x].shape == mask.shape]:
            changes = {name: x[:-1] for name, x in tensors.items() if len(x) == len(mask)}
            fewer = self._try(batch, changes) or {}
            for call in fewer.keys() & unknown:
                if fewer[call].shape != mask.shape:
                    layouts[call] = _Layout("encoder", len(fewer[call]) != len(mask))
        return layouts

    def _cuts(
        self, batch: Batch, inputs: Mapping[str, Tensor], mask: Tensor | None
    ) -> Iterator[dict[str, Tensor]]:
        """One sequence's inputs without the last position, in each layout that they could have."""
        cut_masks = {name: x[..., :-1] for name, x in inputs.items() if name.endswith(_MASK_ENDS)}
        cut_masks |= {name: inputs[name][..., :-1, :-1] for name in _SQUARE_MASKS if name in inputs}
        tokens = {name: x for name, x in inputs.items() if name not in cut_masks}
        if not tokens:
            return
        first = next(iter(tokens.values())).shape[:2]
        dims = [0, 1] if self._batch_first is False else [1, 0]
        if any(name.endswith(("input_ids", "inputs_embeds")) for name in tokens):
            dims = [1]  # transformers' names, and with them its layout.
        elif self._batch_first is None and mask is not None and len(mask) == mask.shape[1]:
            # Cutting the wrong dimension must make the model fail, or success would prove nothing.
            dims = dims if self._try(batch, cut_masks) is None else []
        for dim in dims:
            shape = first if mask is None else (mask if dim else mask.T).shape
            changes = {
                name: x.narrow(dim, 0, shape[dim] - 1)
                for name, x in tokens.items()
                if x.shape[:2] == shape or x.shape == (1, shape[dim])  # Positions may be shared.
            }
            if changes and shape[dim] > 1:
                yield changes | cut_masks

    def _try(self, batch: Batch, changes: Mapping[str, Tensor]) -> dict[_Call, Tensor] | None:
        """`_row_sizes` with some inputs changed; `None` if the model does not accept them."""
        changes = {name: x.contiguous() for name, x in changes.items()}
        try:
            return self._row_sizes(with_inputs(self._model, batch, changes))
        except Exception as error:  # Such as from a model that takes only one length.
            if is_out_of_memory(error):
                raise
            return None

    @torch.no_grad()
    def _row_sizes(self, batch: Batch) -> dict[_Call, Tensor]:
        """The largest entry in each row of each weight's and block's output, and of the model's."""
        sizes: dict[_Call, Tensor] = {}
        calls: Counter[str] = Counter()

        def add(name: str, rows: Tensor | None) -> None:
            if rows is not None:
                sizes[name, calls[name]] = rows.abs().amax(-1).float()
                calls[name] += 1

        def add_product(use: Use, output: Tensor) -> Tensor:
            add(use.location.names[0], output.movedim(use.channels, -1))
            return output

        def add_block(name: str, block: nn.Module, args: Any, output: Any) -> None:
            add(name, block_rows(output))

        with contextlib.ExitStack() as stack:
            for name, block in self._blocks.items():
                hook = functools.partial(add_block, name)
                stack.enter_context(block.register_forward_hook(hook, prepend=True))
            with one_expert_at_a_time(self._locations), Watcher(self._locations, add_product):
                outputs, _ = run(self._model, fresh(batch))
        for output in outputs:
            add(OUTPUT, torch.atleast_1d(output))
        return sizes


class Masks:
    """The masks of one batch, for one run of the model."""

    def __init__(
        self, padding: Padding, masks: dict[str, Tensor | None], layouts: dict[_Call, _Layout]
    ) -> None:
        self._padding, self._masks, self._layouts = padding, masks, layouts
        self._calls: Counter[str] = Counter()
        self.encoder = masks["encoder"]

    def real_rows(
        self, name: str, values: Tensor, *, in_attention: bool = False
    ) -> tuple[Tensor | None, bool]:
        """A mask for the rows of `values`, or `None` if all count; and whether the batch is first.

        Call it once for each output of `name`, in order. PyTorch's attention function always has
        the positions first, and `in_attention` says that the output is from there.
        """
        layout, shape = self._layouts.get((name, self._calls[name])), values.shape[:-1]
        self._calls[name] += 1
        layout = layout or self._padding.guess(name, self._masks, shape, in_attention)
        mask = layout.arrange(self._masks, shape)
        return None if mask is None else mask.to(values.device), layout.batch_first


def block_rows(output: Any) -> Tensor | None:
    """A block's first output, with a row for each token, or for each picture."""
    first = output[0] if isinstance(output, (tuple, list)) and output else output
    if not (isinstance(first, Tensor) and first.is_floating_point()):
        return None
    if first.is_nested or not (first.ndim and first.numel()):
        return None
    return first.flatten(1) if first.ndim > 3 else first


def _find_mask(inputs: Mapping[str, Any], sequence: str) -> Tensor | None:
    for name in _MASKS[sequence]:
        if isinstance(mask := inputs.get(name), Tensor) and mask.ndim == 2:
            return mask != 0 if name == _MASKS[sequence][0] else mask == 0
    return None


def _layout_of(sequence: str, whole: Tensor, shorter: Tensor, mask: Tensor | None) -> _Layout:
    """From the sizes of an output's rows, before and after `sequence` lost a position."""
    if mask is not None and whole.shape == (mask.numel(),) == (shorter.numel() + len(mask),):
        # The rows are flattened. In the right order, those that remain have hardly changed.
        by_sequence = whole.view(mask.shape)[:, :-1].flatten()
        by_position = whole[: len(shorter)]
        is_batch_first = (by_sequence - shorter).norm() <= (by_position - shorter).norm()
        return _Layout(sequence, bool(is_batch_first))
    kept = [before == after for before, after in zip(whole.shape, shorter.shape, strict=False)]
    # Rows for pairs of positions, as of a relative position bias, shrink in both dimensions.
    return _Layout(sequence, kept[0]) if any(kept) else _Layout(None)
