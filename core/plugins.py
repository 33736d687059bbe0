"""Loading a class from a user's Python file."""

import importlib.machinery
import importlib.util
import inspect
import sys
from pathlib import Path
from traceback import extract_tb
from typing import TypeVar

from tcamlab.core.errors import TcamlabError

T = TypeVar("T")


def load_subclass(path: Path, base: type[T]) -> type[T]:
    """The one subclass of `base` that a user's Python file defines."""
    if not path.is_file():
        raise TcamlabError(f"there is no file {path}")
    name = f"tcamlab_user_{path.stem}"
    loader = importlib.machinery.SourceFileLoader(name, str(path))
    spec = importlib.util.spec_from_loader(name, loader)
    assert spec is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    try:
        loader.exec_module(module)
    except Exception as error:
        lines = [f.lineno for f in extract_tb(error.__traceback__) if f.filename == str(path)]
        where = f"{path}, line {lines[-1]}" if lines else str(path)
        raise TcamlabError(f"{where}: {type(error).__name__}: {error}") from None
    defined = [
        found
        for _, found in inspect.getmembers(module, inspect.isclass)
        if issubclass(found, base) and found.__module__ == name
    ]
    leaves = [one for one in defined if not any(one in other.__mro__[1:] for other in defined)]
    if len(leaves) != 1:
        raise TcamlabError(f"{path} must define one subclass of {base.__name__}, not {len(leaves)}")
    return leaves[0]
