"""Calls that choose the rank from the singular values, or change those values."""
