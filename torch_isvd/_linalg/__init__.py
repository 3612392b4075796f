"""Batched building blocks. A *block* is a `(*, w, m)` tensor whose rows are conjugated vectors."""
