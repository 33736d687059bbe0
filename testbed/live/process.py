"""A `tcamlab` command run as a child of the testbed: a switch, or the proxy."""

import asyncio
import logging
import os
import re
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from tcamlab.core.errors import TcamlabError
from tcamlab.testbed.live.janitor import Janitor

log = logging.getLogger(__name__)

_READY = re.compile(r"listening on (\S+)")
_START_TIMEOUT_S = 120


class Child:
    """It is ready when it prints where it listens. Whatever it says later is logged."""

    def __init__(self, name: str, arguments: Sequence[str], janitor: Janitor, folder: Path) -> None:
        self.name = name
        self._loop = asyncio.get_running_loop()
        self._ready: asyncio.Future[str | None] = self._loop.create_future()
        self._said = "it said nothing"
        self._unfinished = b""
        self._expected_to_end = False
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", "tcamlab.testbed.cli", *arguments],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env={**os.environ, "TMPDIR": str(folder)},
            start_new_session=True,  # a Ctrl-C meant for a ping must not reach it
        )
        janitor.watch_process(self.process.pid)
        assert self.process.stdout is not None
        self._output = self.process.stdout
        self._loop.add_reader(self._output.fileno(), self._read)

    async def address(self) -> str:
        await asyncio.wait([self._ready], timeout=_START_TIMEOUT_S)
        if not self._ready.done():
            raise TcamlabError(f"{self.name} did not start within {_START_TIMEOUT_S} s")
        address = self._ready.result()
        if address is None:
            raise TcamlabError(f"{self.name} failed to start: {self._said}")
        return address

    def ask_to_end(self) -> None:
        self._expected_to_end = True
        self.process.terminate()

    def end(self, patience_s: float = 0) -> None:
        self._expected_to_end = True
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(patience_s)
        self.process.kill()
        self.process.wait()
        self._close_output()

    def _close_output(self) -> None:
        if not self._output.closed:
            self._loop.remove_reader(self._output.fileno())
            self._output.close()

    def _read(self) -> None:
        data = os.read(self._output.fileno(), 1 << 16)
        *lines, self._unfinished = (self._unfinished + data).split(b"\n")
        for line in (each.decode(errors="replace").removeprefix("Error: ") for each in lines):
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
