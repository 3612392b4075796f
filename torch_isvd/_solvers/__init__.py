"""The forward computation: the pipeline, and the solvers that it tries in turn."""
