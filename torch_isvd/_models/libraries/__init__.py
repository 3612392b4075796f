"""Teaching transformers and peft about factored layers, without importing either."""

from .imports import when_imported

when_imported("transformers.configuration_utils", f"{__name__}.transformers:patch_configs")
when_imported("transformers.modeling_utils", f"{__name__}.transformers:patch_models")
when_imported("peft.tuners.lora.model", f"{__name__}.peft:patch_lora")
when_imported("peft.utils.transformers_weight_conversion", f"{__name__}.peft:patch_conversion")
