"""Small tools for reading and adding to the syntax tree of the user's code."""

from __future__ import annotations

import ast
from typing import Iterator

from .patching import patch

_SCOPES = (ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda)


def dotted(node: ast.AST) -> tuple[str, ...]:
    """Return the parts of a name such as `self.queue`, or nothing for any other expression."""
    if isinstance(node, ast.Attribute):
        owner = dotted(node.value)
        return owner and (*owner, node.attr)
    return (node.id,) if isinstance(node, ast.Name) else ()


def walk(node: ast.AST) -> Iterator[ast.AST]:
    """Yield a node and all below it, except the bodies of functions, which do not run yet."""
    yield node
    for name, value in ast.iter_fields(node):
        if not (name == "body" and isinstance(node, _SCOPES)):
            for child in value if isinstance(value, list) else [value]:
                if isinstance(child, ast.AST):
                    yield from walk(child)


def statement_at(place: ast.stmt, source: str, variable: str = "") -> ast.stmt:
    """Return a statement that has the line of `place`, with `variable` as the name of VARIABLE."""
    statement = ast.parse(source).body[0]
    for node in ast.walk(statement):
        if isinstance(node, ast.Name) and node.id == "VARIABLE":
            node.id = variable
        patch(node, lineno=place.lineno, end_lineno=place.lineno)
        patch(node, col_offset=place.col_offset, end_col_offset=place.col_offset)
    return statement
