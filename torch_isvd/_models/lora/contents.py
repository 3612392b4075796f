"""An adapter in memory, and the names that its tensors have in each format."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import torch
from torch import Tensor

from .factors import LoraPair
from .settings import Settings, check_method, read_scalings, with_ranks

Format = Literal["peft", "diffusers", "kohya"]

PEFT_PREFIX = "base_model.model."

_PEFT_ENDS = (".lora_A.weight", ".lora_B.weight")
_EMBEDDING_ENDS = (".lora_embedding_A", ".lora_embedding_B")
_KOHYA_ENDS = (".lora_down.weight", ".lora_up.weight")
# How the keys of a layer's A and B can end.
_ENDS = (
    *(_PEFT_ENDS, _EMBEDDING_ENDS, _KOHYA_ENDS),
    (".lora_A.default.weight", ".lora_B.default.weight"),  # A peft model's own state dict.
    (".lora.down.weight", ".lora.up.weight"),  # This and the next two are diffusers' older names.
    ("_lora.down.weight", "_lora.up.weight"),
    (".lora_linear_layer.down.weight", ".lora_linear_layer.up.weight"),
)
# The tensors of LyCORIS's methods (Tucker, LoHa, LoKr), whose changes are not two factors.
_OTHER_METHODS = re.compile(r"\.(lora_mid|hada_|lokr_)")
# Separate experts and their router, which peft turns into parameters as it loads the adapter.
_EXPERT_OR_ROUTER = re.compile(r"\.experts\.\d+\.|\.(mlp|block_sparse_moe)\.gate$")


@dataclass
class Adapter:
    """What an adapter's files hold."""

    layers: dict[str, LoraPair]
    """Each layer's factors, by what their two keys start with."""
    key_ends: dict[str, tuple[str, str]]
    """For each of those layers, what the keys of A and B end with."""
    others: dict[str, Tensor]
    """The tensors that are not factors, by their keys."""
    settings: dict[str, Settings]
    """peft's settings for each model, by the prefix of its keys. A kohya file has none."""
    metadata: dict[str, str] = field(default_factory=dict)
    """The other text in a single file's header."""

    @property
    def ranks(self) -> set[int]:
        return {pair.rank for pair in self.layers.values()}

    @property
    def has_experts(self) -> bool:
        is_stacked = any(own.get("target_parameters") for own in self.settings.values())
        return is_stacked or any(map(_EXPERT_OR_ROUTER.search, self.layers))

    def pad(self) -> None:
        """Fill all layers, except grouped convolutions, with zeros up to their largest rank."""
        plain = {name: pair for name, pair in self.layers.items() if not pair.is_grouped}
        largest = max((pair.rank for pair in plain.values()), default=0)
        for name, pair in plain.items():
            self.layers[name] = pair.padded(largest)

    def settle_ranks(self, *, pad: bool) -> list[str]:
        """Pad if that is asked for or needed, and return what a report should say of the ranks."""
        notes = []
        if len(self.ranks) > 1 and (pad or self.has_experts):
            self.pad()
            reason = "" if pad else ", because peft stacks experts and needs one rank for that"
            notes.append(f"Zeros fill the layers of a lower rank up to the largest{reason}.")
        if len(self.ranks) > 1:
            readers = "llama.cpp, and any other runtime that takes one alpha for all layers,"
            if not self.settings:
                readers = "A loader that takes one layer's rank or scaling for that of all"
            notes.append(
                f"The layers have different ranks. {readers} misreads that; "
                "--pad gives them one rank."
            )
        return notes

    def tensors(self) -> dict[str, Tensor]:
        """What to store. B may be wider than A, from its scaling; both get A's dtype."""
        tensors, alpha = dict(self.others), max(self.ranks)
        for name, pair in self.layers.items():
            ends, B = self.key_ends[name], pair.B
            if not self.settings and (ends == _KOHYA_ENDS or f"{name}.alpha" in self.others):
                # diffusers misreads alphas that differ, so all get one, and B makes up for it.
                tensors[f"{name}.alpha"] = torch.tensor(float(alpha), device="cpu")
                B = B * (pair.rank / alpha)
                if (bias := _bias_key(name, ends)) in tensors:
                    tensors[bias] = tensors[bias] * (pair.rank / alpha)
            for end, factor in zip(ends, (pair.A, B), strict=True):
                tensors[name + end] = factor.to(pair.A.dtype)
                if not tensors[name + end].float().isfinite().all():
                    raise ValueError(f"the factors of {name} are not finite in {pair.A.dtype}")
        # Copies, because safetensors refuses tensors that share memory, as tied weights do.
        return {key: x.clone(memory_format=torch.contiguous_format) for key, x in tensors.items()}

    def settings_to_store(self) -> dict[str, Settings]:
        """The settings, with the ranks that the layers have now."""
        ranks = {name: pair.rank for name, pair in self.layers.items()}
        return {
            prefix: with_ranks(settings, own) if (own := _under(prefix, ranks)) else settings
            for prefix, settings in self.settings.items()
        }


def new_adapter(
    layers: dict[str, LoraPair],
    settings: Settings,
    others: dict[str, Tensor],
    file_format: Format = "peft",
    component: str = "",
) -> Adapter:
    """An adapter from factors and other tensors that are named as in their model.

    `component` is the model's name in a diffusion pipeline, such as `unet`.
    """
    if file_format == "kohya":
        layers = {f"lora_{component}_{name}".replace(".", "_"): x for name, x in layers.items()}
        header = {"ss_network_module": "networks.lora"}
        return Adapter(layers, dict.fromkeys(layers, _KOHYA_ENDS), {}, {}, header)
    prefix = PEFT_PREFIX if file_format == "peft" else f"{component}." if component else ""
    layers = {prefix + name: pair for name, pair in layers.items()}
    ends = {name: _EMBEDDING_ENDS if x.is_embedding else _PEFT_ENDS for name, x in layers.items()}
    return Adapter(layers, ends, {prefix + key: x for key, x in others.items()}, {prefix: settings})


def parse_adapter(
    source: Path, tensors: dict[str, Tensor], settings: dict[str, Settings]
) -> Adapter:
    """The adapter that `tensors` hold, with each scaling folded into B, in float32 or wider."""
    for own in settings.values():
        check_method(source, own)
    if key := next(filter(_OTHER_METHODS.search, tensors), None):
        raise ValueError(f"{source} has {key}, so its changes are not products of two factors")
    key_ends = {
        key.removesuffix(end): ends
        for key in tensors
        for ends in _ENDS
        for end in ends
        if key.endswith(end)
    }
    if not key_ends:
        raise ValueError(f"{source} has no LoRA factors named as peft, diffusers or kohya do")
    others = dict(tensors)
    factors = {name: _pop_factors(source, others, name, ends) for name, ends in key_ends.items()}
    rows = {name: len(A) for name, (A, _) in factors.items()}
    scalings = {
        prefix + name: scaling
        for prefix, own in settings.items()
        for name, scaling in read_scalings(source, own, _under(prefix, rows)).items()
    }
    for key in others:
        has_factors = key.removesuffix(".alpha") in factors
        if key.endswith(".alpha") and has_factors and settings:
            raise ValueError(f"{source} gives a scaling twice: in peft's settings, and as {key}")
        if key.endswith(".alpha") and not (has_factors or settings):
            raise ValueError(f"{source} has {key}, but no two factors that it would scale")
    layers = {}
    for name, (A, B) in factors.items():
        scale, experts = scalings.get(name) or (_stored_scaling(source, others, name, len(A)), 1)
        wide = torch.float64 if B.dtype == torch.float64 else torch.float32
        layers[name] = LoraPair(A, scale * B.to(wide), key_ends[name] == _EMBEDDING_ENDS, experts)
        if (bias := _bias_key(name, key_ends[name])) in others:
            others[bias] = scale * others[bias]
    return Adapter(layers, key_ends, others, settings)


def _bias_key(name: str, ends: tuple[str, str]) -> str:
    """The key of a bias of B, which is scaled with the product."""
    return name + ends[1].removesuffix(".weight") + ".bias"


def _under(prefix: str, values: dict[str, int]) -> dict[str, int]:
    """The entries whose names start with `prefix`, without it."""
    return {name.removeprefix(prefix): x for name, x in values.items() if name.startswith(prefix)}


def _pop_factors(
    source: Path, tensors: dict[str, Tensor], name: str, ends: tuple[str, str]
) -> tuple[Tensor, Tensor]:
    A, B = (tensors.pop(name + end, None) for end in ends)
    if A is None or B is None:
        raise ValueError(f"{source} has only one of the two factors of {name}")
    if not (A.is_floating_point() and B.is_floating_point()):
        raise ValueError(f"the factors of {name} in {source} are {A.dtype}, not real numbers")
    if min(A.ndim, B.ndim) < 2 or not _fit_together(A, B):
        raise ValueError(
            f"the factors of {name} in {source} are {tuple(A.shape)} and {tuple(B.shape)}, "
            "which do not fit together"
        )
    return A, B


def _fit_together(A: Tensor, B: Tensor) -> bool:
    """B has a column for each row of A or, in a grouped convolution, for each row of one group."""
    groups = len(A) // max(B.shape[1], 1)
    is_whole = groups * B.shape[1] == len(A) > 0 and (groups == 1 or A.ndim > 2)
    return is_whole and B.shape[2:] == (1,) * (A.ndim - 2)


def _stored_scaling(source: Path, tensors: dict[str, Tensor], name: str, rank: int) -> float:
    """Without settings, a layer is scaled by its own alpha over its rank, or not at all."""
    alpha = tensors.get(f"{name}.alpha")
    if alpha is not None and alpha.numel() != 1:
        raise ValueError(f"{name}.alpha in {source} is not one number")
    return 1.0 if alpha is None else float(alpha) / rank
