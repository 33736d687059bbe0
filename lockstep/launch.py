"""Putting the stand-ins in place, and then starting the user's program."""

from __future__ import annotations

import faulthandler
import os
import signal
import socket
from os import _exit
from typing import Any, NoReturn

from . import deadlocks, escapes, fork_point, fork_server, p4info_cache, program, rewriting
from .patching import after_import
from .rpc import aio, blocking, calls
from .scheduler import scheduler
from .standins import chance, clocks, descriptors, event_loops, locks, signals, threads
from .wire import DUMP_SIGNAL, Start


def main(descriptor: int, words: list[str]) -> NoReturn:
    """Run a program once for each request that arrives on the socket with this descriptor."""
    requests = socket.socket(fileno=descriptor)
    requests.set_inheritable(False)
    keeper = fork_server.end_with_testbed(requests)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # the testbed's worker may ignore it
    for part in (locks, threads, clocks, chance, descriptors, signals, event_loops):
        part.install()
    for part in (rewriting, fork_point, escapes, calls, p4info_cache):
        part.install()
    after_import("grpc", _replace_grpc_core)
    scheduler.handlers["survey"] = _survey
    scheduler.defer(lambda: _begin_run(requests, keeper))
    program.run(words)


def _replace_grpc_core(grpc: Any) -> None:
    blocking.install(grpc)
    aio.install(grpc)


def _begin_run(requests: socket.socket, keeper: int) -> None:
    escapes.unwatched(escapes.tolerate_open_sockets)
    link = escapes.unwatched(lambda: fork_server.serve(requests, keeper))
    faulthandler.register(DUMP_SIGNAL, 2, chain=True)
    try:
        link.send((os.getpid(),))
        start = Start(*link.receive())
    except (EOFError, OSError):
        _exit(1)
    os.environ.update(start.variables)
    chance.reseed(start.seed)
    descriptors.feed_input(start.input)
    escapes.allow_listening(start.idle_ports)
    calls.reachable.update(start.reachable)
    scheduler.connect(link, start)


def _survey() -> None:
    escapes.check_open_sockets()
    scheduler.send("threads", deadlocks.whereabouts(), deadlocks.is_any_stranded())
