"""LoRA adapters in the formats of peft, diffusers and kohya: extracting and resizing them."""
