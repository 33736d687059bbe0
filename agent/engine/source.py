"""What the code generators share: a source buffer, graph order, and the `unsupported` error.

Only numbers and names of the generator's own making go into the generated Python. No text from
the JSON does, so a program cannot smuggle code in.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

from tcamlab.core.errors import Code, RpcError

Json: TypeAlias = Any


def unsupported(construct: str) -> RpcError:
    """Return the error that refuses a program for a construct that the engine lacks."""
    message = f"the embedded engine does not support {construct}; use BMv2 for this program"
    return RpcError(Code.INVALID_ARGUMENT, message)  # section 14: a config that cannot be realised


class SourceBuffer:
    """A buffer of generated Python lines that keeps track of their indentation."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self._indent = ""

    def add(self, *lines: str) -> None:
        self.lines += [self._indent + line for line in lines]

    @contextmanager
    def block(self, opening: str | None) -> Iterator[None]:
        """Indent under `opening`. With None, the lines stay at this level."""
        if opening is None:
            yield
            return
        self.add(opening + ":")
        self._indent += "    "
        length = len(self.lines)
        yield
        if len(self.lines) == length:
            self.add("pass")
        self._indent = self._indent[:-4]


def flow_order(start: str | None, successors: Callable[[str], Iterable[str | None]]) -> list[str]:
    """Return the nodes that `start` reaches, each before its successors except along a loop."""
    finished: list[str] = []
    seen: set[str | None] = {None, start}
    stack = [] if start is None else [(start, iter(successors(start)))]
    while stack:
        node, rest = stack[-1]
        for successor in rest:
            if successor not in seen and successor is not None:
                seen.add(successor)
                stack.append((successor, iter(successors(successor))))
                break
        else:
            finished.append(node)
            stack.pop()
    return finished[::-1]
