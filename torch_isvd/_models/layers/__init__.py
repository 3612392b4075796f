"""Layers whose weight is stored as factors."""
