"""Finding the point from which each run is forked: after the imports, before any run's own doings.

In the main program, that is the first statement that does more than import and define. The modules
that it imports are run once for all runs, unless they come to something that differs between runs:
the network's variables, a file to read, the clock, a wait, a thread, or a gRPC channel.
"""

from __future__ import annotations

import ast
import builtins
import os
import re
import sys
from typing import Any, Callable

from .lines import is_importing_library
from .patching import patch
from .scheduler import scheduler
from .syntax import dotted, statement_at, walk

_SAME_IN_EVERY_RUN = re.compile(
    r"(sys\.path|os\.path|warnings|pathlib)\..*|os\.getcwd|(logging\.)?(getLogger|basicConfig)"
    r"|(\w+\.)?(Path|dirname|abspath|resolve|setLevel|namedtuple|dataclass|field|TypeVar)|str"
    r"|re\.compile|os\.environ\.setdefault"
)
"""The calls that are usual among imports, and that need not be repeated for each run."""


def install() -> None:
    patch(builtins, __lockstep_begin__=scheduler.begin)
    environment = type(os.environ)
    patch(environment, __getitem__=_watching_names(environment.__getitem__))
    sys.addaudithook(_watch_files)


def mark(main: ast.Module) -> None:
    """Add the fork to a main program, before the first statement that belongs to one run."""
    for place, statement in enumerate(main.body):
        if not all(map(_is_shared, walk(statement))):
            main.body.insert(place, statement_at(statement, "__lockstep_begin__()"))
            return


def _is_shared(node: ast.AST) -> bool:
    if isinstance(node, ast.Call):
        called = ".".join(dotted(node.func)) or getattr(node.func, "attr", "")
        return bool(_SAME_IN_EVERY_RUN.fullmatch(called))
    return not isinstance(node, (ast.While, ast.With))


def _watching_names(get: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    def get_variable(environment: Any, name: Any) -> Any:
        if str(name).startswith("TCAMLAB_"):
            scheduler.begin()
        return get(environment, name)

    return get_variable


def _watch_files(event: str, arguments: tuple[Any, ...]) -> None:
    if event != "open" or scheduler.has_begun or arguments[2] & os.O_WRONLY:
        return
    is_module = sys._getframe(1).f_code.co_filename.startswith(("<frozen importlib", "<frozen zip"))
    if not (is_module or is_importing_library()):
        scheduler.begin()
