"""A child process of a live network: a switch, or the proxy."""

import asyncio
import io
import logging
import os
import re
import select
import signal
from contextlib import suppress

from tcamlab.core.clock.live_loop import dilation
from tcamlab.core.errors import TcamlabError
from tcamlab.testbed.backends.live.fork_server import ForkServer, Job

log = logging.getLogger(__name__)

_READY = re.compile(r"listening on (\S+)")
_START_TIMEOUT_S = 120


class ChildProcess:
    """A process that is ready when it prints where it listens. What it says later is logged."""

    def __init__(self, name: str, job: Job, fork_server: ForkServer) -> None:
        self.name = name
        self._loop = asyncio.get_running_loop()
        self._ready: asyncio.Future[str | None] = self._loop.create_future()
        self._said = "it said nothing"
        self._unfinished = b""
        self._expected_to_end = False
        reading, writing = os.pipe()
        self._output = io.FileIO(reading)
        try:
            self.pid, descriptor = fork_server.spawn(job, writing)
        finally:
            os.close(writing)
        self._process = io.FileIO(descriptor)
        self._loop.add_reader(reading, self._read)

    def has_ended(self, patience_s: float | None = 0) -> bool:
        """True if it ends within `patience_s`. With None, wait for as long as that takes."""
        return self._process.closed or _is_readable(self._process, patience_s)

    async def address(self) -> str:
        """Wait until it is ready, and return where it listens."""
        await asyncio.wait([self._ready], timeout=_START_TIMEOUT_S / dilation())
        if not self._ready.done():
            raise TcamlabError(f"{self.name} did not start within {_START_TIMEOUT_S} s")
        address = self._ready.result()
        if address is None:
            raise TcamlabError(f"{self.name} failed to start: {self._said}")
        return address

    def ask_to_end(self) -> None:
        self._signal(signal.SIGTERM)

    def end(self, patience_s: float = 0) -> None:
        """Give it `patience_s` to end by itself, and then kill it."""
        self.has_ended(patience_s)
        self._signal(signal.SIGKILL)
        self.has_ended(None)
        self._process.close()
        while not self._output.closed and _is_readable(self._output):  # its last words
            self._read()
        self._close_output()

    def _signal(self, number: int) -> None:
        self._expected_to_end = True
        if not self.has_ended():
            with suppress(ProcessLookupError):
                signal.pidfd_send_signal(self._process.fileno(), number)

    def _close_output(self) -> None:
        if not self._output.closed:
            self._loop.remove_reader(self._output.fileno())
            self._output.close()

    def _read(self) -> None:
        data = os.read(self._output.fileno(), 1 << 16)
        *lines, self._unfinished = (self._unfinished + data).split(b"\n")
        for raw in filter(None, lines):
            line = raw.decode(errors="replace").removeprefix("Error: ")
            if self._ready.done():
                log.warning("%s: %s", self.name, line)
            elif found := _READY.search(line):
                self._ready.set_result(found[1])
            else:
                self._said = line
        if not data:
            self._close_output()
            if not self._ready.done():
                self._ready.set_result(None)
            elif not self._expected_to_end:
                log.warning("%s has died", self.name)


def _is_readable(file: io.FileIO, patience_s: float | None = 0) -> bool:
    waiting = select.poll()
    waiting.register(file, select.POLLIN)
    return bool(waiting.poll(patience_s and 1000 * patience_s))
