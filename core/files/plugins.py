"""Loading a class from a user's Python file."""

import inspect
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from traceback import extract_tb
from types import ModuleType
from typing import TypeVar

from tcamlab.core.errors import TcamlabError
from tcamlab.core.files.textfile import read_text

T = TypeVar("T")


def load_subclass(path: Path, base: type[T]) -> type[T]:
    """Run a user's Python file, and return the one subclass of `base` that it defines."""
    return only_subclass(load_module(path), base)


def load_module(path: Path) -> ModuleType:
    """Run a user's Python file as a module, with its folder added to `sys.path`."""
    if not path.is_file():
        raise TcamlabError(f"there is no file {path}")
    name, text = f"tcamlab_user_{path.stem}", read_text(path)
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = str(path)
    if (folder := str(path.absolute().parent)) not in sys.path:
        sys.path.append(folder)  # for the modules beside it; last, so that none hides a library
    with blamed_on(path):
        exec(compile(text, str(path), "exec"), vars(module))
    return module


def only_subclass(module: ModuleType, base: type[T]) -> type[T]:
    """Return the module's one most derived subclass of `base`. Raise if there is not just one."""
    defined = [
        found
        for _, found in inspect.getmembers(module, inspect.isclass)
        if issubclass(found, base) and found.__module__ == module.__name__
    ]
    leaves = [one for one in defined if not any(one in other.__mro__[1:] for other in defined)]
    if len(leaves) != 1:
        raise TcamlabError(
            f"{module.__file__} must define one subclass of {base.__name__}, not {len(leaves)}"
        )
    return leaves[0]


@contextmanager
def blamed_on(path: Path) -> Iterator[None]:
    """Turn an exception in a user's code into one line that says where it was."""
    try:
        yield
    except Exception as error:
        lines = [f.lineno for f in extract_tb(error.__traceback__) if f.filename == str(path)]
        where = f"{path}, line {lines[-1]}" if lines else str(path)
        raise TcamlabError(f"{where}: {type(error).__name__}: {error}") from None
