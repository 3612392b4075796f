"""Teaching transformers and peft about factored layers, without importing either."""

from . import peft, transformers
from .imports import when_imported

when_imported("transformers.configuration_utils", transformers.patch_configs)
when_imported("transformers.modeling_utils", transformers.patch_models)
when_imported("peft.tuners.lora.model", peft.patch_lora)
