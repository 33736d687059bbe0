"""Running a user's command so that it ends with the run, and so does all that it starts.

The supervisor is a small process between the testbed and the command. Orphans of the command become
its children, however they detach. When the testbed's end of their socket closes, which `kill -9`
does too, it ends them all. It needs no root.

This file is also the supervisor's program, and so imports only the standard library.
"""

import asyncio
import ctypes
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

_PR_SET_CHILD_SUBREAPER = 36
_GRACE_S = 1.0
_TAIL_BYTES, _TAIL_LINES = 2000, 8


class SupervisedCommand:
    """A user's command, running under a supervisor. Its output is appended to `log`."""

    def __init__(
        self, words: Sequence[str], folder: Path, log: Path, variables: Mapping[str, str]
    ) -> None:
        self._loop = asyncio.get_running_loop()
        self.ended: asyncio.Future[str] = self._loop.create_future()
        """Resolves to how the command itself ended, in words: empty for status 0."""
        self._log = log
        self._socket, theirs = socket.socketpair()
        with theirs, log.open("ab") as output:
            self._start = output.tell()
            self._process = subprocess.Popen(
                [sys.executable, "-I", "-S", __file__, str(folder), *words],
                stdin=theirs.fileno(),
                stdout=output,
                stderr=output,
                env={"PYTHONUNBUFFERED": "1", **os.environ, **variables},
                start_new_session=True,
            )
        self._loop.add_reader(self._socket.fileno(), self._read)

    def tail(self) -> str:
        """Return the end of the command's output, as one line for a message."""
        with self._log.open("rb") as file:
            file.seek(max(self._start, self._log.stat().st_size - _TAIL_BYTES))
            text = file.read(_TAIL_BYTES).decode(errors="replace")
        lines = [line.strip() for line in text.splitlines() if line.strip()][-_TAIL_LINES:]
        said = "".join(c if c.isprintable() else " " for c in " | ".join(lines))
        return f"its output ends: {said}" if said else "it printed nothing"

    async def close(self) -> None:
        """End the command and all that it started, and wait for the supervisor to exit."""
        if self._socket.fileno() >= 0:
            self._loop.remove_reader(self._socket.fileno())
            self._socket.close()
        await asyncio.to_thread(self._process.wait)

    def _read(self) -> None:
        self._loop.remove_reader(self._socket.fileno())
        self.ended.set_result((self._socket.recv(4096).decode() or "lost its supervisor").strip())


def _serve(folder: str, words: list[str]) -> None:
    """Be the supervisor: run the command, and end it when the testbed's socket closes."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # or the command might ignore it
    with socket.socket(fileno=os.dup(0)) as testbed:
        try:
            # Its input stays open and silent, so that a console of its own waits, and does not end.
            child = subprocess.Popen(
                words, cwd=folder, stdin=subprocess.PIPE, start_new_session=True
            )
        except (OSError, ValueError) as error:
            testbed.send(f"could not start: {getattr(error, 'strerror', error)}".encode())
            return
        threading.Thread(target=_report, args=(child.pid, testbed), daemon=True).start()
        with suppress(OSError):
            testbed.recv(1)
        _end_all(child.pid)


def _report(pid: int, testbed: socket.socket) -> None:
    """Wait for the command to end, and tell the testbed how.

    It is not reaped here, so its process id cannot be reused.
    """
    with suppress(OSError):
        info = os.waitid(os.P_PID, pid, os.WEXITED | os.WNOWAIT)
        status = info.si_status if info else 0
        how = "exited with status" if info and info.si_code == os.CLD_EXITED else "died of signal"
        testbed.send(f"{how} {status}\n".encode() if status else b"\n")


def _end_all(pid: int) -> None:
    """Terminate the command's process group, and then kill every remaining descendant."""
    with suppress(OSError):
        os.killpg(pid, signal.SIGTERM)
        deadline = time.monotonic() + _GRACE_S
        while time.monotonic() < deadline:
            if os.waitid(os.P_PID, pid, os.WEXITED | os.WNOWAIT | os.WNOHANG):
                break
            time.sleep(0.005)
        os.killpg(pid, signal.SIGKILL)
    while children := _children():  # a killed child's children become ours
        for child in children:
            with suppress(OSError):
                os.kill(child, signal.SIGKILL)
                os.waitpid(child, 0)


def _children() -> list[int]:
    found = []
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError, IndexError):
            if int(stat.read_bytes().rpartition(b")")[2].split()[1]) == os.getpid():
                found.append(int(stat.parent.name))
    return found


if __name__ == "__main__":
    _serve(sys.argv[1], sys.argv[2:])
