"""Changes that peft stores whole and not as factors: heads, new tokens, norms and biases."""

from collections import Counter
from dataclasses import dataclass, field

from torch import Tensor

from .architecture import EXPERT_KINDS, Architecture
from .comparison import Comparison
from .settings import Settings

# peft's classes for these tasks expect the head among the saved modules, changed or not.
_TASKS_WITH_HEADS = ("ForSequenceClassification", "ForTokenClassification", "ForQuestionAnswering")
_HEADS = ("classifier", "score", "qa_outputs")


@dataclass
class WholeTensors:
    tensors: dict[str, Tensor] = field(default_factory=dict)
    """By their keys in the adapter, without its prefix."""
    modules: list[str] = field(default_factory=list)
    """peft's saved modules, which it keeps beside the base model's own."""
    overwritten: list[str] = field(default_factory=list)
    """The other tensors, which peft loads over the base model's own."""

    def settings(self) -> Settings:
        result: Settings = {"modules_to_save": self.modules} if self.modules else {}
        if any(name.endswith(".bias") for name in self.overwritten):
            result["bias"] = "all"
        return result


def task_head(architecture: Architecture, name: str) -> str | None:
    """The module that peft takes for the task's head, if the tensor `name` is in it."""
    has_head = getattr(architecture.model_class, "__name__", "").endswith(_TASKS_WITH_HEADS)
    first = name.partition(".")[0]
    return first if has_head and first in _HEADS else None


def wrapper_names(architecture: Architecture, layers: list[str]) -> dict[str, str]:
    """For each layer, the name of the peft module that holds its factors.

    That is the layer's own name, except for stacked experts. Their module is wrapped once for each
    parameter, in the model's order, and each wrapper calls what it wraps `base_layer`.
    """
    names, depths = {name: name for name in layers}, Counter[str]()
    for name in reversed(architecture.tensors):
        if name in names and architecture.kinds[name] in EXPERT_KINDS:
            module = name.rpartition(".")[0]
            names[name] = module + ".base_layer" * depths[module]
            depths[module] += 1
    return names


def collect(comparison: Comparison, names: list[str], wrappers: list[str]) -> WholeTensors:
    """The tuned tensors `names`, as an adapter with factors in `wrappers` stores them."""
    depths = Counter(wrapper.replace(".base_layer", "") for wrapper in wrappers)
    result, wanted = WholeTensors(), set(names)
    for name in names:
        if name in result.tensors:
            continue
        path, _, last = name.rpartition(".")
        module = task_head(comparison.architecture, name) or path
        if not depths[path] and (members := _saved_module(comparison, module, wanted)):
            result.modules.append(module)
            for member in members:  # A change that was not selected stays out.
                is_tuned = member in wanted or comparison.mismatch(member)
                result.tensors[member] = (comparison.tuned if is_tuned else comparison.base)[member]
        else:
            result.overwritten.append(name)
            key = ".".join(filter(None, [path, *["base_layer"] * depths[path], last]))
            result.tensors[key] = comparison.tuned[name]
    for key, tensor in result.tensors.items():
        if tensor.is_floating_point() and tensor.float().isnan().any():
            raise ValueError(f"{key} has NaN in the tuned checkpoint")
    return result


def _saved_module(comparison: Comparison, module: str, wanted: set[str]) -> list[str]:
    """All the tensors of `module` if it can be one of peft's saved modules, and otherwise none."""
    architecture, weight = comparison.architecture, f"{module}.weight"
    members = [name for name in architecture.tensors if name.startswith(f"{module}.")]
    # peft would also take the name for the end of a longer one, and look for that one's tensors.
    is_ambiguous = any(other.endswith(f".{module}") for other in architecture.modules)
    if is_ambiguous or not all(name in comparison.tuned.outline for name in members):
        return []
    if task_head(architecture, module):
        return members
    is_one_layer = weight in members and all(x.rpartition(".")[0] == module for x in members)
    would_copy_matrix = module in architecture.kinds and weight not in wanted  # For its bias alone.
    return members if is_one_layer and not would_copy_matrix else []
