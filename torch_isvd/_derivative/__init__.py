"""The derivative of the truncated SVD: its formulas, and the solvers of the one system in them."""
