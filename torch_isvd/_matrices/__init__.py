"""Every kind of input, behind the two products that the solvers need."""
