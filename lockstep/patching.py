"""Replacing parts of the standard library, and of libraries that are yet to be imported."""

from __future__ import annotations

import sys
from functools import partial, update_wrapper
from importlib.machinery import SourceFileLoader
from types import FunctionType, ModuleType
from typing import Any, Callable

_after_import: dict[str, Callable[[Any], object]] = {}


def patch(target: object, **values: object) -> None:
    """Set attributes of a module or a class."""
    for name, value in values.items():
        setattr(target, name, value)


def replace(module: ModuleType, **values: object) -> None:
    """Replace a module's functions, also in the modules that have imported them by name.

    A function that this platform or version lacks stays absent. The bootstrap keeps the originals.
    """
    old = {name: getattr(module, name) for name in values if hasattr(module, name)}
    new = {id(value): _like_builtin(values[name], value) for name, value in old.items()}
    for names in namespaces():
        names.update({key: new[id(value)] for key, value in names.items() if id(value) in new})


def namespaces() -> list[dict[str, Any]]:
    """Return the globals of every module that has been imported, except the bootstrap's."""
    ours = __name__.partition(".")[0]
    modules = [each for name, each in sys.modules.items() if not name.startswith(ours)]
    return [vars(each) for each in modules if isinstance(each, ModuleType)]


def after_import(name: str, adapt: Callable[[Any], object]) -> None:
    """Call `adapt` with a module as soon as it has been imported, if it ever is."""
    if name in sys.modules:
        adapt(sys.modules[name])
        return
    if not _after_import:
        patch(SourceFileLoader, exec_module=_execute)
    _after_import[name] = adapt


class _Builtin(partial):  # type: ignore[type-arg]
    """A function that, like one written in C, does not become a method when a class holds it."""

    def __get__(self, instance: object, owner: object = None) -> _Builtin:
        return self


def _like_builtin(new: Any, old: Any) -> object:
    return update_wrapper(_Builtin(new), old) if isinstance(new, FunctionType) else new


def _execute(loader: SourceFileLoader, module: ModuleType) -> None:
    super(SourceFileLoader, loader).exec_module(module)
    adapt = _after_import.get(module.__name__)
    if adapt:
        adapt(module)
