"""The entry points, argument checks, the registered operations and their autograd."""

from . import autograd, released  # noqa: F401  Importing them registers the operations.
