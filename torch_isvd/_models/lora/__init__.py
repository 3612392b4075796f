"""LoRA adapters in the format of peft: extracting one from two checkpoints, and resizing one."""
