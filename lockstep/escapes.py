"""Noticing a controller that reaches outside its process, where time is real.

Python's audit events tell of a process or a socket before it is used, and the run ends there. A
library may do such things while it is imported, as scapy does to read the routing table.
"""

from __future__ import annotations

import _posixsubprocess
import os
import select
import socket
import stat
import sys
from contextlib import suppress
from typing import Any, Callable, Collection, NoReturn

from .lines import is_importing_library
from .origins import user_line
from .patching import after_import, patch, replace
from .scheduler import scheduler

_PROCESS = "starts a process"
_EVENTS = {
    **dict.fromkeys(("subprocess.Popen", "os.system", "os.posix_spawn", "os.spawn"), _PROCESS),
    **dict.fromkeys(("os.fork", "os.forkpty", "os.exec"), _PROCESS),
    "socket.bind": "listens on {}, and idle_ports does not list that",
    "socket.connect": "connects a socket to {}",
    "socket.sendto": "sends a datagram to {}",
    "socket.__new__": "opens a raw socket",
}
_RAW_FAMILIES = (socket.AF_INET, socket.AF_INET6, getattr(socket, "AF_PACKET", None))
_tolerated: set[tuple[int, object]] = set()
_idle_ports: list[int] = []
_is_watching = True
_real_bind = socket.socket.bind


def install() -> None:
    sys.addaudithook(_audit)
    patch(socket.socket, bind=_bind)
    replace(_posixsubprocess, fork_exec=_guarded(_posixsubprocess.fork_exec, _PROCESS))
    if hasattr(select, "kqueue"):
        patch(select, kqueue=_guarded(getattr(select, "kqueue"), "waits on a kqueue"))  # noqa: B009
    for name in ("gevent", "eventlet"):
        after_import(name, lambda module: escape(f"uses {module.__name__}'s threads"))


def escape(what: str) -> NoReturn:
    """End the run, because the controller does something that is not modelled."""
    scheduler.begin()
    scheduler.send("escape", what, user_line())
    scheduler.leave(1)


def unwatched(action: Callable[[], Any]) -> Any:
    """Do something of the bootstrap's own, which would otherwise count as an escape."""
    global _is_watching
    _is_watching = False
    try:
        return action()
    finally:
        _is_watching = True


def tolerate_open_sockets() -> None:
    """Accept the sockets that libraries have opened while they were imported."""
    _tolerated.update(_bound_sockets())


def allow_listening(ports: Collection[int]) -> None:
    """Let the controller listen on these ports. It really gets others, which nobody knows."""
    _idle_ports[:] = ports


def check_open_sockets() -> None:
    """Escape if a library in C, which raises no audit events, has opened a socket."""
    for _, address in unwatched(_bound_sockets) - _tolerated:
        scheduler.send("escape", f"has a socket open at {_shown(address)}", None)


def _bind(end: socket.socket, address: Any) -> None:
    if not is_importing_library():
        scheduler.begin()
    if not (isinstance(address, tuple) and address[1] in _idle_ports):
        _real_bind(end, address)
        return
    loopback = "::1" if end.family == socket.AF_INET6 else "127.0.0.1"
    unwatched(lambda: _real_bind(end, (loopback, 0)))
    _tolerated.add((end.fileno(), end.getsockname()))


def _audit(event: str, arguments: tuple[Any, ...]) -> None:
    if event not in _EVENTS or not _is_watching:
        return
    if event == "socket.__new__":
        family, kind = arguments[1], arguments[2] & 0xF
        if family not in _RAW_FAMILIES or kind != socket.SOCK_RAW:
            return
    if not is_importing_library():
        escape(_EVENTS[event].format(_shown(arguments[-1]) if arguments else ""))


def _guarded(function: Callable[..., Any], what: str) -> Callable[..., Any]:
    return lambda *args: function(*args) if is_importing_library() else escape(what)


def _bound_sockets() -> set[tuple[int, object]]:
    """Return the descriptor and the address of each socket on an IP network."""
    found = set()
    with suppress(OSError):
        for descriptor in map(int, os.listdir("/dev/fd")):
            with suppress(OSError):
                if stat.S_ISSOCK(os.fstat(descriptor).st_mode):
                    end = socket.socket(fileno=descriptor)
                    family, address = end.family, end.getsockname()
                    end.detach()
                    if family in _RAW_FAMILIES and address[1]:
                        found.add((descriptor, address))
    return found


def _shown(address: object) -> str:
    if isinstance(address, tuple) and len(address) > 1:
        return f"{address[0] or '*'}:{address[1]}"
    return str(address)
