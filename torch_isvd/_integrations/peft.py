"""Letting peft's LoRA wrap a factored layer as it would the dense one."""

import functools
from typing import Any

from ..nn._factored import Factored


def patch_lora(module: Any) -> None:
    create = module.LoraModel._create_new_module

    @functools.wraps(create)
    def create_for_factored(config: Any, adapter_name: str, target: Any, **keywords: Any) -> Any:
        is_claimed = isinstance(target, tuple(getattr(config, "_custom_modules", None) or ()))
        if not isinstance(target, Factored) or is_claimed:
            return create(config, adapter_name, target, **keywords)
        # peft chooses and sizes its layer by the target's class, so it is shown a dense one.
        # Merging needs nothing more: it adds to `weight`, which passes that on to the factors.
        shell = target.dense_shell()
        del shell.weight
        vars(shell)["weight"] = target.weight
        adapted = create(config, adapter_name, shell, **keywords)
        adapted.base_layer = target
        return adapted

    module.LoraModel._create_new_module = staticmethod(create_for_factored)
