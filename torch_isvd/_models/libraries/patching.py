"""Patching a module of another library, wholly or not at all, as soon as somebody imports it.

A patch is a function of the module. It changes nothing itself: it returns its replacements, or
raises if it does not know this version of the library.
"""

import importlib.util
import inspect
import pkgutil
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

Replacements = list[tuple[Any, str, Any]]
"""For each, a class or a module, the name of its attribute, and the new value."""


def when_imported(name: str, patches: Sequence[str]) -> None:
    """Apply the first of `patches` that fits the module `name`, now or when it is imported.

    Each is given as `"module:function"`, so that it too is imported only when it is needed.
    """
    if name in sys.modules:
        apply_first(patches, sys.modules[name])
    else:
        sys.meta_path.insert(0, _Finder(name, patches))


def apply_first(patches: Sequence[str], module: ModuleType) -> None:
    """A patch that does not fit is passed over in silence, since most users never compress."""
    for patch in patches:
        function = pkgutil.resolve_name(patch)
        try:
            replacements = function(module)
        except (AttributeError, ImportError, TypeError, ValueError):
            continue
        for owner, name, value in replacements:
            setattr(owner, name, value)
        return


def taking(function: Any, *names: str) -> Any:
    """`function`, after checking that its parameters start with `names`."""
    if tuple(inspect.signature(function).parameters)[: len(names)] != names:
        raise TypeError(f"{function} does not take {names}")
    return function


class _Finder:
    """Lets the usual finders find one module, and has it patched after it has run."""

    def __init__(self, name: str, patches: Sequence[str]) -> None:
        self._name, self._patches, self._is_searching = name, patches, False

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        if name != self._name or self._is_searching:
            return None
        self._is_searching = True
        try:
            spec = importlib.util.find_spec(name)
        finally:
            self._is_searching = False
        if spec is not None and spec.loader is not None:
            spec.loader = _Loader(spec.loader, self._patches)  # type: ignore[assignment]
        return spec


class _Loader:
    def __init__(self, loader: Any, patches: Sequence[str]) -> None:
        self._loader, self._patches = loader, patches

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: Any) -> None:
        module.__loader__ = module.__spec__.loader = self._loader
        self._loader.exec_module(module)
        apply_first(self._patches, module)
