"""Matrices on disk."""
