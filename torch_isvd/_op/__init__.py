"""The door: entry points, argument checks, the registered operations and their autograd."""

from . import functions, released  # noqa: F401  Importing them registers the operations.
