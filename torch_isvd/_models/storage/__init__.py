"""Saving and loading compressed models."""
