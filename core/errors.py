"""The errors that tcamlab raises on purpose."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from typing import Any

from grpc import StatusCode as Code

__all__ = ["Code", "RpcError", "TcamlabError", "WriteError", "unknown"]


class TcamlabError(Exception):
    """An error that the user can mend. Its message is one line, shown with no traceback."""


class RpcError(TcamlabError):
    """A P4Runtime call, or one update of a Write, failed with a gRPC status."""

    def __init__(self, code: Code, message: str) -> None:
        super().__init__(code, message)
        self.code = code
        self.message = message

    def __str__(self) -> str:
        return f"{self.code.name}: {self.message}"


class WriteError(RpcError):
    """Some updates of a Write failed. `results` has an item per update, None where it worked."""

    def __init__(self, results: Sequence[RpcError | None], item: str = "update") -> None:
        failed = [(index, error) for index, error in enumerate(results) if error]
        message = f"{len(failed)} of {len(results)} {item}s failed"
        if failed:
            message += "; {} {} with {}".format(item, *failed[0])
        super().__init__(Code.UNKNOWN, message)
        self.results = results


class ReadError(WriteError):
    """Some requests of a Read failed. `entities` is what the others found."""

    def __init__(self, results: Sequence[RpcError | None], entities: Sequence[Any]) -> None:
        super().__init__(results, "request")
        self.entities = entities


def unknown(kind: str, name: str, known: Iterable[str]) -> str:
    """Return the error message for an unknown name, with the nearest and all the valid ones."""
    known = list(known)
    nearest = get_close_matches(name, known, n=1)
    hint = f" (did you mean {nearest[0]!r}?)" if nearest else ""
    return f"unknown {kind} {name!r}{hint}; choose from: {', '.join(known) or 'none'}"
