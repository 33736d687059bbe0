"""Writing the record of events. docs/check.md describes the format."""

import asyncio
import json
import logging
import zlib
from contextlib import suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

from tcamlab.core.errors import TcamlabError
from tcamlab.core.files.owner import give_to_user, make_folder

log = logging.getLogger(__name__)

FORMAT = 1
PATTERN = "events-*.jsonl"
_FLUSH_S = 0.05

as_json = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode


class Origin(NamedTuple):
    """A line of the user's controller."""

    file: str
    line: int

    def __str__(self) -> str:
        return f"{self.file}:{self.line}"


origin: ContextVar[Origin | None] = ContextVar("origin", default=None)
"""The line that made the call which the running task serves, if its transport knows that."""


class Recorder:
    """The writer of one process's file of events. It streams them, so memory stays flat."""

    def __init__(self, folder: Path, source: str, *, may_be_killed: bool = False) -> None:
        self.folder = folder
        self._loop = asyncio.get_running_loop()
        self._may_be_killed = may_be_killed
        self._timer: asyncio.TimerHandle | None = None
        path = folder / PATTERN.replace("*", quote(source, safe=""))
        try:
            make_folder(folder)
            self._file = path.open("a", encoding="ascii", buffering=1 << 16)
            give_to_user(path)
        except OSError as error:
            raise TcamlabError(f"cannot write to {folder}: {error.strerror}") from None
        if self._file.tell():
            self.write("\n")  # it may have been killed halfway through a line
        self.add("start", format=FORMAT)

    def add(self, event: str, **fields: Any) -> None:
        """Write one event, stamped with the loop's time."""
        self.write(as_json({"event": event, "t": round(self._loop.time(), 6), **fields}) + "\n")

    def write(self, lines: str) -> None:
        """Write lines that are already JSON. After a failed write, the rest are dropped."""
        if self._file.closed:
            return
        try:
            self._file.write(lines)
        except OSError as error:
            self._give_up(error)
        if self._may_be_killed and self._timer is None:
            self._timer = self._loop.call_later(_FLUSH_S, self._flush)

    def keep(self, stem: str, data: bytes) -> str:
        """Save data that events refer to, once, in a file beside them, and return its name."""
        path = self.folder / f"{stem}-{zlib.crc32(data):08x}.pb"
        try:
            with path.open("xb") as file:
                file.write(data)
            give_to_user(path)
        except FileExistsError:
            pass
        except OSError as error:
            self._give_up(error)
        return path.name

    def close(self) -> None:
        self._flush()
        self._file.close()

    def _flush(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = None
        try:
            if not self._file.closed:
                self._file.flush()
        except OSError as error:
            self._give_up(error)

    def _give_up(self, error: OSError) -> None:
        log.warning("warning: the record in %s stops here: %s", self.folder, error.strerror)
        with suppress(OSError):
            self._file.close()


def check_unused(folder: Path, source: str = "*") -> None:
    """Raise if the folder already holds events from `source`, or by default from any source."""
    if any(folder.glob(PATTERN.replace("*", source if source == "*" else quote(source, safe="")))):
        raise TcamlabError(f"{folder} holds a record already: choose another folder")
