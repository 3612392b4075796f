"""Running a function on a module as soon as somebody imports it."""

import importlib.util
import pkgutil
import sys
import warnings
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


def when_imported(name: str, patch: str) -> None:
    """`patch` is `"module:function"`, so that it too is imported only when it is needed."""
    if name in sys.modules:
        _apply(patch, sys.modules[name])
    else:
        sys.meta_path.insert(0, _Finder(name, patch))


def _apply(patch: str, module: ModuleType) -> None:
    """An unknown version of a library must not stop it from being imported."""
    function = pkgutil.resolve_name(patch)
    try:
        function(module)
    except AttributeError as error:
        warnings.warn(
            f"torch_isvd does not know this version of {module.__name__} ({error}); use "
            "torch_isvd.save and torch_isvd.load, or torch_isvd.decompress, for compressed models",
            stacklevel=2,
        )


class _Finder:
    """Lets the usual finders find one module, and follows its execution with the patch."""

    def __init__(self, name: str, patch: str) -> None:
        self._name, self._patch, self._is_searching = name, patch, False

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        if name != self._name or self._is_searching:
            return None
        self._is_searching = True
        try:
            spec = importlib.util.find_spec(name)
        finally:
            self._is_searching = False
        if spec is not None and spec.loader is not None:
            spec.loader = _Loader(spec.loader, self._patch)  # type: ignore[assignment]
        return spec


class _Loader:
    def __init__(self, loader: Any, patch: str) -> None:
        self._loader, self._patch = loader, patch

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: Any) -> None:
        module.__loader__ = module.__spec__.loader = self._loader
        self._loader.exec_module(module)
        _apply(self._patch, module)
