"""Loading a factored `Dense` module of sentence-transformers, which reads its own weights."""

import functools
import inspect
from typing import Any

from .patching import Replacements, taking
from .pretrained import factor_like, has_factors


def patch_dense(module: Any) -> Replacements:
    load = taking(module.Dense.load_torch_weights.__func__, "cls", "model_name_or_path")

    @functools.wraps(load)
    def load_torch_weights(*args: Any, **keywords: Any) -> Any:
        call = inspect.signature(load).bind(*args, **keywords)
        model = call.arguments.pop("model", None)
        state = load(*call.args, **call.kwargs)  # Without a model, it returns the state dict.
        if model is None:
            return state
        if not has_factors(state):
            return load(*args, **keywords)
        factor_like(model, state, None, may_differ=False)
        model.load_state_dict(state)
        return model

    return [(module.Dense, "load_torch_weights", classmethod(load_torch_weights))]
