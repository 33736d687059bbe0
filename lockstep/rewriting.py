"""Compiling the user's own modules so that each `while` loop reports its turns to `busy_loops`.

Their files and line numbers stay the same, and no compiled copy is kept.
"""

from __future__ import annotations

import ast
import builtins
import sys
from importlib.machinery import SourceFileLoader
from types import CodeType
from typing import Any

from . import fork_point
from .busy_loops import Loop
from .lines import is_users
from .patching import patch
from .syntax import dotted, statement_at, walk

_EXITS = (ast.Break, ast.Return)
_YIELDS = (ast.Yield, ast.YieldFrom)
_real_get_code = SourceFileLoader.get_code


def install() -> None:
    patch(builtins, __lockstep_loop__=Loop)
    patch(SourceFileLoader, get_code=_get_code)


def compile_users(source: str | bytes, file: str, *, is_main: bool) -> CodeType:
    """Return the code of one of the user's modules."""
    module: Any = compile(source, file, "exec", ast.PyCF_ONLY_AST, dont_inherit=True)
    if is_main:
        fork_point.mark(module)
    return compile(_CountTurns().visit(module), file, "exec", dont_inherit=True)


def _get_code(loader: SourceFileLoader, name: str) -> CodeType | None:
    if not is_users(loader.path):
        return _real_get_code(loader, name)
    is_main = sys._getframe(1).f_globals["__name__"] == "runpy"  # which serves `python -m`
    return compile_users(loader.get_data(loader.path), loader.path, is_main=is_main)


class _CountTurns(ast.NodeTransformer):
    """Gives each `while` loop a `Loop`, in a variable that source code could not name."""

    def __init__(self) -> None:
        self._enclosing: list[str] = []

    def visit_While(self, loop: ast.While) -> Any:
        name = f"_loop@{loop.lineno}"
        awaits = any(isinstance(node, ast.Await) for node in walk(loop))
        facts = _paths_read(loop), awaits, _obeys_others(loop)
        make = statement_at(loop, f"VARIABLE = __lockstep_loop__{facts!r}", name)
        self._enclosing.append(name)
        self.generic_visit(loop)
        self._enclosing.pop()
        loop.body.insert(0, statement_at(loop, "VARIABLE.turn()", name))
        return [make, loop]

    def visit_FunctionDef(self, node: Any) -> Any:
        outside, self._enclosing = self._enclosing, []
        self.generic_visit(node)
        self._enclosing = outside
        return node

    def visit_Expr(self, node: Any) -> Any:
        """A loop that yields a value has got somewhere, even if it is the same value."""
        if self._enclosing and any(isinstance(each, _YIELDS) for each in walk(node)):
            return [
                node,
                *(statement_at(node, "VARIABLE.restart()", name) for name in self._enclosing),
            ]
        return node

    visit_AsyncFunctionDef = visit_ClassDef = visit_FunctionDef
    visit_Assign = visit_Expr


def _paths_read(loop: ast.While) -> tuple[tuple[str, ...], ...]:
    """Return the dotted names whose values say whether a loop is getting anywhere.

    A counter that the loop only adds to says nothing, unless the loop has nothing else.
    """
    nodes = list(walk(loop))
    counters = [node.target for node in nodes if isinstance(node, ast.AugAssign)]
    inner = [node.value for node in nodes if isinstance(node, ast.Attribute)]
    skipped = set(map(id, counters + inner))
    paths = [dotted(node) for node in nodes if id(node) not in skipped]
    return tuple(dict.fromkeys(filter(None, paths if any(paths) else map(dotted, counters))))


def _obeys_others(loop: ast.While) -> bool:
    """True if a loop can end on a condition in which it assigns to nothing."""
    nodes = list(walk(loop))
    assigned = {dotted(node) for node in nodes if isinstance(getattr(node, "ctx", 0), ast.Store)}
    exits = [n for n in nodes if isinstance(n, ast.If) and isinstance(n.body[-1], _EXITS)]
    for test in (loop.test, *(each.test for each in exits)):
        read = set(filter(None, map(dotted, walk(test))))
        if read and not read & assigned:
            return True
    return False
