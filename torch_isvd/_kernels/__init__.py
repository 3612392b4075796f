"""Optional compiled primitives for real matrices on the CPU. `_linalg` has a torch twin of each."""
