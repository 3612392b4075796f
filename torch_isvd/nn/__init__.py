"""Layers, constraints and losses built on the truncated SVD."""
