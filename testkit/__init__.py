"""What both the tests and the benchmarks use: matrices, references, and ways to force a route."""
