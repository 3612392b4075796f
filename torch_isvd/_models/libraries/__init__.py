"""Teaching Hugging Face's libraries about factored layers, without importing any."""

from .patching import when_imported

for _module, *_patches in (
    ("transformers.configuration_utils", "transformers:patch_configs"),
    ("transformers.modeling_utils", "transformers:patch_models", "transformers:refuse_saving"),
    ("diffusers.models.modeling_utils", "diffusers:patch_models", "diffusers:refuse_saving"),
    # The first is this module's place in sentence-transformers 6, and the second in 5.
    ("sentence_transformers.base.modules.dense", "sentence_transformers:patch_dense"),
    ("sentence_transformers.models.Dense", "sentence_transformers:patch_dense"),
    ("peft.tuners.lora.model", "peft:patch_lora"),
    ("peft.utils.transformers_weight_conversion", "peft:patch_conversion"),
):
    when_imported(_module, [f"{__name__}.{patch}" for patch in _patches])
