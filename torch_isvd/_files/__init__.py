"""Reading what people have on disk: matrices, checkpoints and text."""
