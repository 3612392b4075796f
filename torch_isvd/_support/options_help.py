"""Shows the options that many functions share in the `help` of each."""

import inspect
import re
from collections.abc import Callable
from typing import Any


def show_options(value: Any, source: Callable[..., Any]) -> None:
    """If `value` takes `**options`, give it the keyword-only arguments of `source` in their place.

    They go into its signature, and their entries in the `Args:` of `source` into its docstring.
    """
    # A class's own `__signature__` would be inherited by subclasses that take other arguments.
    function = inspect.getattr_static(value, "__init__") if isinstance(value, type) else value
    if not inspect.isfunction(function) or not function.__code__.co_flags & inspect.CO_VARKEYWORDS:
        return
    written = inspect.Signature.from_callable(_without_signature(function))
    *own, last = written.parameters.values()
    if last.name != "options":
        return
    options = [
        parameter
        for name, parameter in inspect.signature(source).parameters.items()
        if parameter.kind is parameter.KEYWORD_ONLY and name not in written.parameters
    ]
    vars(function)["__signature__"] = written.replace(parameters=[*own, *options])
    if value.__doc__ and source.__doc__:  # Python's -OO removes them.
        entries = [_entry(inspect.cleandoc(source.__doc__), option.name) for option in options]
        value.__doc__ = f"{inspect.cleandoc(value.__doc__)}\n\nOptions:\n{''.join(entries)}"


def _without_signature(function: Any) -> Any:
    """Layers may share one `__init__`, so it may have been given a signature already."""
    vars(function).pop("__signature__", None)
    return function


def _entry(docstring: str, name: str) -> str:
    """An argument's line, with the more deeply indented lines that continue it."""
    found = re.search(rf"^    {name}: .*\n(?:        .*\n)*", docstring, re.MULTILINE)
    return found.group() if found else ""
