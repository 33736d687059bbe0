"""Compiling the user's own modules with two additions. Their files and line numbers stay the same.

Each `while` loop reports its turns to `busy_loops`. And before the first statement that does more
than import and define, a module marks the point from which each run is forked.
"""

from __future__ import annotations

import ast
import builtins
import re
from importlib.machinery import SourceFileLoader
from types import CodeType
from typing import Any, Iterator

from .busy_loops import Loop
from .lines import is_users
from .patching import patch
from .scheduler import scheduler

_SCOPES = (ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda)
_EXITS = (ast.Break, ast.Return)
_YIELDS = (ast.Yield, ast.YieldFrom)
_SAME_IN_EVERY_RUN = re.compile(
    r"(sys\.path|os\.path|warnings|pathlib)\..*|os\.getcwd|(logging\.)?(getLogger|basicConfig)"
    r"|(\w+\.)?(Path|dirname|abspath|resolve|setLevel|namedtuple|dataclass|field|TypeVar)|str"
    r"|re\.compile|os\.environ\.setdefault"
)
"""The calls that are usual among imports, and that need not be repeated for each run."""

_real_get_code = SourceFileLoader.get_code


def install() -> None:
    patch(builtins, __lockstep_loop__=Loop, __lockstep_begin__=scheduler.begin)
    patch(SourceFileLoader, get_code=_get_code)


def compile_users(source: str | bytes, file: str) -> CodeType:
    """Return the code of one of the user's modules."""
    module = _CountTurns().visit(ast.parse(source, file))
    for place, statement in enumerate(module.body):
        if not _is_shared(statement):
            module.body.insert(place, _at(statement, "__lockstep_begin__()"))
            break
    return compile(module, file, "exec", dont_inherit=True)


def _get_code(loader: SourceFileLoader, name: str) -> CodeType | None:
    if not is_users(loader.path):
        return _real_get_code(loader, name)
    return compile_users(loader.get_data(loader.path), loader.path)


def _is_shared(statement: ast.stmt) -> bool:
    """True if a statement of a module has the same effect in every run."""
    for node in _walk(statement):
        if isinstance(node, (ast.While, ast.With)):
            return False
        if isinstance(node, ast.Call) and not _SAME_IN_EVERY_RUN.fullmatch(_called(node)):
            return False
        if isinstance(node, ast.Constant) and str(node.value).startswith("TCAMLAB"):
            return False
    return True


class _CountTurns(ast.NodeTransformer):
    """Gives each `while` loop a `Loop`, in a variable that source code could not name."""

    def __init__(self) -> None:
        self._enclosing: list[str] = []

    def visit_While(self, loop: ast.While) -> Any:
        name = f"_loop@{loop.lineno}"
        awaits = any(isinstance(node, ast.Await) for node in _walk(loop))
        facts = _paths_read(loop), awaits, _obeys_others(loop)
        make = _at(loop, f"LOOP = __lockstep_loop__{facts!r}", name)
        self._enclosing.append(name)
        self.generic_visit(loop)
        self._enclosing.pop()
        loop.body.insert(0, _at(loop, "LOOP.turn()", name))
        return [make, loop]

    def visit_FunctionDef(self, node: Any) -> Any:
        outside, self._enclosing = self._enclosing, []
        self.generic_visit(node)
        self._enclosing = outside
        return node

    def visit_Expr(self, node: Any) -> Any:
        """A loop that yields a value has got somewhere, even if it is the same value."""
        if self._enclosing and any(isinstance(each, _YIELDS) for each in _walk(node)):
            return [node, *(_at(node, "LOOP.restart()", name) for name in self._enclosing)]
        return node

    visit_AsyncFunctionDef = visit_ClassDef = visit_FunctionDef
    visit_Assign = visit_Expr


def _paths_read(loop: ast.While) -> tuple[tuple[str, ...], ...]:
    """Return the dotted names whose values say whether a loop is getting anywhere.

    A counter that the loop only adds to says nothing, unless the loop has nothing else.
    """
    nodes = list(_walk(loop))
    counters = [node.target for node in nodes if isinstance(node, ast.AugAssign)]
    inner = [node.value for node in nodes if isinstance(node, ast.Attribute)]
    skipped = set(map(id, counters + inner))
    paths = [_path(node) for node in nodes if id(node) not in skipped]
    return tuple(dict.fromkeys(filter(None, paths if any(paths) else map(_path, counters))))


def _obeys_others(loop: ast.While) -> bool:
    """True if a loop can end on a condition in which it assigns to nothing."""
    nodes = list(_walk(loop))
    assigned = {_path(node) for node in nodes if isinstance(getattr(node, "ctx", 0), ast.Store)}
    exits = [n for n in nodes if isinstance(n, ast.If) and isinstance(n.body[-1], _EXITS)]
    for test in (loop.test, *(each.test for each in exits)):
        read = set(filter(None, map(_path, _walk(test))))
        if read and not read & assigned:
            return True
    return False


def _path(node: ast.AST) -> tuple[str, ...]:
    if isinstance(node, ast.Attribute):
        owner = _path(node.value)
        return owner and (*owner, node.attr)
    return (node.id,) if isinstance(node, ast.Name) else ()


def _called(call: ast.Call) -> str:
    return ".".join(_path(call.func)) or getattr(call.func, "attr", "")


def _walk(node: ast.AST) -> Iterator[ast.AST]:
    """Yield a node and all below it, except the bodies of functions, which do not run yet."""
    yield node
    for name, value in ast.iter_fields(node):
        if not (name == "body" and isinstance(node, _SCOPES)):
            for child in value if isinstance(value, list) else [value]:
                if isinstance(child, ast.AST):
                    yield from _walk(child)


def _at(place: ast.stmt, source: str, loop: str = "") -> ast.stmt:
    """Return a statement that has the line of `place`, with `loop` as the name of LOOP."""
    statement = ast.parse(source).body[0]
    for node in ast.walk(statement):
        if isinstance(node, ast.Name) and node.id == "LOOP":
            node.id = loop
        patch(node, lineno=place.lineno, end_lineno=place.lineno)
        patch(node, col_offset=place.col_offset, end_col_offset=place.col_offset)
    return statement
