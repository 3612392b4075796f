"""Training the factors to reproduce the original model's outputs."""
