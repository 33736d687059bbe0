"""Where apps handle packet-ins: in the controller's process, or in processes of their own.

Maestro's workers are threads. Python's threads do not run in parallel, so ours are processes, each
with a copy of the view that follows the controller's journal. A worker reads its pipe in order, so
it handles a batch on exactly the view that the controller had when it sent it.
"""

import asyncio
import logging
import pickle
import socket
import struct
import subprocess
import sys
from collections import Counter
from collections.abc import Sequence
from typing import Any, BinaryIO, Protocol, TypeAlias

from tcamlab.controller.commands import PacketIn
from tcamlab.controller.guard import Apps, Orders
from tcamlab.controller.options import ControllerOptions
from tcamlab.controller.registry import build_apps
from tcamlab.controller.view.network import EditableView, JournalLine
from tcamlab.core import frames

log = logging.getLogger(__name__)

Request: TypeAlias = tuple[str, int, bytes]
"""A packet-in that has not been parsed: its switch, port and frame."""

_LENGTH = struct.Struct("I")


class Worker(Protocol):
    """Runs the apps on batches of packet-ins, and returns their commands."""

    async def start(self) -> None: ...

    async def handle(self, batch: Sequence[Request]) -> Orders: ...

    async def close(self) -> None: ...


class InlineWorker:
    """A worker that runs the apps in the controller's own process."""

    def __init__(self, apps: Apps, view: EditableView) -> None:
        self._apps = apps
        self._view = view

    async def start(self) -> None:
        pass

    async def handle(self, batch: Sequence[Request]) -> Orders:
        return _handle(self._apps, self._view, batch)

    async def close(self) -> None:
        pass


class ProcessWorker:
    """A worker that runs the apps in a child process, on a copy of the view.

    A process that dies loses its batch, and is started again for the next.
    """

    def __init__(self, options: ControllerOptions, apps: Apps, view: EditableView) -> None:
        self._options = options
        self._apps = apps
        self._view = view
        self._journal: list[JournalLine] = []
        self._process: subprocess.Popen[bytes] | None = None
        self._pipe: tuple[asyncio.StreamReader, asyncio.StreamWriter] | None = None
        view.follow(self._record)

    def _record(self, entry: JournalLine) -> None:
        if self._pipe is not None:
            self._journal.append(entry)
            if len(self._journal) >= 1000:
                self._send(None)

    async def start(self) -> None:
        ours, theirs = socket.socketpair()
        with theirs:
            # It ends when its pipe closes, so it cannot outlive the controller.
            command = [sys.executable, "-P", "-c", f"import {__name__} as w; w.serve()"]
            self._process = subprocess.Popen(command, stdin=theirs.fileno(), start_new_session=True)
        self._pipe = await asyncio.open_connection(sock=ours)
        self._journal = []
        self._pipe[1].write(_packed(self._options) + _packed(self._view))
        await self._exchange([])

    async def handle(self, batch: Sequence[Request]) -> Orders:
        try:
            if self._pipe is None:
                await self.start()
            return await self._exchange(batch)
        except (asyncio.IncompleteReadError, ConnectionError):
            switches = ", ".join(sorted({request[0] for request in batch}))
            log.error("a worker died on a batch from %s, and will be replaced", switches)
            self._apps.errors["worker"] += 1
            await self.close()
            return []

    async def close(self) -> None:
        if self._pipe is not None:
            self._pipe[1].close()
        if self._process is not None:
            self._process.kill()
            self._process.wait()
        self._pipe = self._process = None

    async def _exchange(self, batch: Sequence[Request]) -> Orders:
        assert self._pipe is not None
        self._send(batch)
        reader = self._pipe[0]
        [size] = _LENGTH.unpack(await reader.readexactly(_LENGTH.size))
        orders, errors = pickle.loads(await reader.readexactly(size))
        self._apps.errors.update(errors)
        return list(orders)

    def _send(self, batch: Sequence[Request] | None) -> None:
        """Send the journal so far to the process, with a batch to handle unless that is None."""
        if self._pipe is not None and not self._pipe[1].is_closing():
            self._pipe[1].write(_packed((self._journal, self._view.now, batch)))
        self._journal = []


def serve() -> None:
    """Run a worker process, on the socket that is its standard input, until that closes."""
    logging.basicConfig(format="%(message)s")
    with socket.socket(fileno=0) as pipe, pipe.makefile("rb") as incoming:
        try:
            apps = Apps(build_apps(_receive(incoming)), crosses_processes=True)
            view = _receive(incoming)
            while True:
                journal, now, batch = _receive(incoming)
                view.set_time(now)
                for method, *args in journal:
                    getattr(view, method)(*args)
                if batch is not None:
                    before = Counter(apps.errors)
                    orders = _handle(apps, view, batch) if batch else []
                    pipe.sendall(_packed((orders, Counter(apps.errors) - before)))
        except (EOFError, ConnectionError):
            return


def _handle(apps: Apps, view: EditableView, batch: Sequence[Request]) -> Orders:
    packets = [PacketIn(*request, frames.parse(request[2])) for request in batch]
    return apps.on_packets(packets, view)


def _packed(value: object) -> bytes:
    data = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
    return _LENGTH.pack(len(data)) + data


def _receive(incoming: BinaryIO) -> Any:
    prefix = incoming.read(_LENGTH.size)
    if len(prefix) < _LENGTH.size:
        raise EOFError
    return pickle.loads(incoming.read(_LENGTH.unpack(prefix)[0]))
