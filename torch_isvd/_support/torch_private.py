"""Every private PyTorch name that the package uses, each with the reason. Check these first on a
new PyTorch release.

A name that has gone never breaks the import. One that only saves time has a public fallback.
"""

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")

_functorch: Any = getattr(torch._C, "_functorch", None)
_has_storage: Any = getattr(torch._C, "_has_storage", lambda _: False)
_dispatch_modes: Any = getattr(torch._C, "_len_torch_dispatch_stack", lambda: 1)
_is_jit_tracing: Any = getattr(torch._C, "_is_tracing", torch.jit.is_tracing)  # type: ignore[attr-defined]
_read_precision: Any = getattr(torch._C, "_get_fp32_precision_getter", None)

is_transforming: Callable[[], bool] = getattr(
    torch._C, "_are_functorch_transforms_active", lambda: bool(_functorch.get_interpreter_stack())
)
"""Whether a `torch.func` transform is running."""


def is_mapping() -> bool:
    """Whether `vmap` is one of them."""
    levels = _functorch.get_interpreter_stack() or ()
    return any(level.key() == _functorch.TransformType.Vmap for level in levels)


def is_plain(*tensors: Tensor | None) -> bool:
    """Whether these hold real data that nothing is tracing, so the dispatcher can be skipped."""
    for tensor in tensors:
        if tensor is None:
            continue
        if type(tensor) not in (Tensor, nn.Parameter) or tensor.is_meta:
            return False
        if not _has_storage(tensor):  # As under `jacobian(vectorize=True)`.
            return False
    return not (is_transforming() or _dispatch_modes() or _is_jit_tracing())


def is_differentiated(tensor: Tensor) -> bool:
    """Whether a derivative may be asked of what is computed from `tensor`, in either mode."""
    if tensor.requires_grad and torch.is_grad_enabled():
        return True
    if is_transforming():  # A mapped tensor hides what the transforms outside `vmap` want.
        kinds = (_functorch.TransformType.Grad, _functorch.TransformType.Jvp)
        return any(level.key() in kinds for level in _functorch.get_interpreter_stack())
    # A compiled graph enters forward mode's only level without telling `forward_ad`.
    may_be_dual = getattr(forward_ad, "_current_level", 0) >= 0 or torch.compiler.is_compiling()
    return may_be_dual and forward_ad.unpack_dual(tensor, level=0).tangent is not None


beneath_autograd: Callable[[], Any] = getattr(
    torch._C, "_AutoDispatchBelowADInplaceOrView", torch.no_grad
)
"""A context with the state of a built-in op's kernel: nothing is recorded, and no view tracked."""


@contextlib.contextmanager
def conjugation_on() -> Iterator[None]:
    """Beneath a dispatch mode, as in a compiled graph's first run, PyTorch has switched off the
    keys that apply lazy conjugation, and would silently ignore every `.mH` on complex tensors."""
    exclude, keys = torch._C._SetExcludeDispatchKeyGuard, torch._C.DispatchKey
    with exclude(keys.Conjugate, False), exclude(keys.Negative, False):
        yield


def apply_quickly(function: Any, *inputs: Any) -> Any:
    """`function.apply`, without the 50 µs that it spends on `forward`'s signature in each call."""
    if is_plain(inputs[0]):
        return super(torch.autograd.Function, function).apply(*inputs)
    return function.apply(*inputs)


def to_numpy(tensor: Tensor) -> Any:
    """`tensor.numpy(force=True)`, which `torch.func.grad` would refuse."""
    if not is_transforming():
        return tensor.numpy(force=True)
    with torch._C._DisableFuncTorch():
        while _functorch.is_functorch_wrapped_tensor(tensor):
            tensor = _functorch.get_unwrapped(tensor)
        return tensor.numpy(force=True)


def matmul_precisions() -> tuple[str, str]:
    """`fp32_precision` of CUDA's and oneDNN's products, in a tenth of the public time."""
    if _read_precision is None:
        backends: Any = torch.backends
        return backends.cuda.matmul.fp32_precision, backends.mkldnn.matmul.fp32_precision
    return _read_precision("cuda", "matmul"), _read_precision("mkldnn", "matmul")


def forward_mode_on() -> contextlib.AbstractContextManager[Any]:
    """PyTorch runs `jvp` with forward mode off, so forward over forward would lose terms."""
    return forward_ad._set_fwd_grad_enabled(True)


def never_compiled(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """`torch.compiler.disable`, without the second and a half that importing the compiler takes."""
    disabled: list[Callable[Parameters, Result]] = []

    @functools.wraps(function)
    def call(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Result:
        if "torch._dynamo" not in sys.modules:
            return function(*args, **kwargs)
        if not disabled:
            disabled.append(torch.compiler.disable(function))
        return disabled[0](*args, **kwargs)

    return call


def break_graph(message: str) -> None:
    """The one way that a message of ours survives `fullgraph=True`."""
    torch._dynamo.graph_break(msg=message)


def register_namedtuple(kind: type, name: str) -> None:
    """Without this, `torch.export.save` refuses a model that returns a `kind`."""
    with contextlib.suppress(AttributeError):
        torch.utils._pytree._register_namedtuple(kind, serialized_type_name=name)


MKLDNN_LAYOUT: torch.layout | None = getattr(torch, "_mkldnn", None)

AttentionOutput: Any = getattr(nn.modules.linear, "NonDynamicallyQuantizableLinear", nn.Linear)
"""The class of `MultiheadAttention.out_proj`, whose weight is read and whose forward never runs."""

COMPILED_MODULE = "_orig_mod"
"""The name under which `torch.compile` holds the module that it wraps."""

PARAMETERS = "_parameters"
"""Where `vars(module)` holds its own parameters."""

EXTRA_STATE = "_extra_state"
"""The name that a state dict gives to what a module's `get_extra_state` returns."""

PARAMETER_FLAG = "_is_param"
"""The attribute by which a tensor subclass counts as a parameter."""


# The public accessors run a module's hooks and properties, and skip entries that are `None`.


def own_parameters(module: nn.Module) -> dict[str, Any]:
    return module._parameters


def own_buffers(module: nn.Module) -> dict[str, Any]:
    return module._buffers


def own_modules(module: nn.Module) -> dict[str, Any]:
    return module._modules


def has_hooks(module: nn.Module) -> bool:
    return any(value for name, value in vars(module).items() if "_hooks" in name)


def move_hooks(old: nn.Module, new: nn.Module) -> None:
    """Give `new` the forward and backward hooks of `old`. Their handles keep working."""
    for name, value in vars(old).items():
        if name.startswith(("_forward_", "_backward_", "_is_full_backward_hook")):
            vars(new)[name] = value


def cpu_supports(instructions: str) -> bool:
    """Whether the processor has these instructions, such as "amx_tile" or "avx512_bf16"."""
    return getattr(torch.cpu, f"_is_{instructions}_supported", lambda: False)()


def extend_state_dict(
    kind: Any, after_saving: Callable[..., None], before_loading: Callable[..., None]
) -> None:
    """Have every module of class `kind` call these with `(module, state_dict, prefix)`.

    The public hooks belong to single modules, so those in older pickles would lack them.
    """
    save, load = kind._save_to_state_dict, kind._load_from_state_dict

    def save_state(module: nn.Module, state: Any, prefix: str, *args: Any, **kwargs: Any) -> None:
        save(module, state, prefix, *args, **kwargs)
        after_saving(module, state, prefix)

    def load_state(module: nn.Module, state: Any, prefix: str, *args: Any, **kwargs: Any) -> None:
        before_loading(module, state, prefix)
        load(module, state, prefix, *args, **kwargs)

    kind._save_to_state_dict, kind._load_from_state_dict = save_state, load_state


def run_while_compiling(function: Callable[[], None]) -> Callable[[], None]:
    """`torch.compiler.assume_constant_result`, which would import the compiler."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def uncoalesced_indices(tensor: torch.Tensor) -> torch.Tensor:
    """A COO tensor's indices as they are stored. Coalescing can move a bad one into range."""
    return tensor._indices() if hasattr(tensor, "_indices") else tensor.coalesce().indices()
