"""Stepping into a process's network namespace for a moment.

A socket or a child stays in the namespace where it was made. So an agent can serve on the machine's
own loopback while its ports are in a namespace that nothing else sees.
"""

import ctypes
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from tcamlab.core.errors import TcamlabError

_CLONE_NEWNET = 0x40000000


@contextmanager
def entered(pid: int | Path | None) -> Iterator[None]:
    """Move this thread into the namespace of process `pid` or of a file, or stay put with None."""
    if pid is None:
        yield
        return
    with _open("thread-self") as home, _open(pid) as away:
        _enter(away)
        try:
            yield
        finally:
            _enter(home)


def _open(process: int | str | Path) -> BinaryIO:
    try:
        return (process if isinstance(process, Path) else Path(f"/proc/{process}/ns/net")).open(
            "rb"
        )
    except OSError as error:
        raise TcamlabError(f"cannot open the namespace of {process}: {error.strerror}") from None


def _enter(namespace: BinaryIO) -> None:
    # os.setns arrives in Python 3.12.
    if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), _CLONE_NEWNET):
        raise TcamlabError(f"cannot enter a network namespace: {os.strerror(ctypes.get_errno())}")
