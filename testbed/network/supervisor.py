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
import tempfile
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

_PR_SET_CHILD_SUBREAPER = 36
GRACE_S = 1.0
"""How long a command has between SIGTERM and SIGKILL."""
_TAIL_BYTES, _TAIL_LINES = 2000, 8


def command_environment(variables: Mapping[str, str]) -> dict[str, str]:
    """Return the environment of a controller's command, with these variables added."""
    # `python3` and `tcamlab` are this environment's, even if it has not been activated.
    path = os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()])
    return {"PYTHONUNBUFFERED": "1", **os.environ, "PATH": path, **variables}


class CommandLog:
    """What a command appends to a file from now on."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with path.open("ab") as file:
            self._start = file.tell()

    def end(self, size: int) -> str:
        """Return up to the last `size` bytes, as text."""
        with self.path.open("rb") as file:
            file.seek(max(self._start, self.path.stat().st_size - size))
            return file.read(size).decode(errors="replace")

    def tail(self) -> str:
        """Return the end of the output, as one line for a message."""
        lines = [line.strip() for line in self.end(_TAIL_BYTES).splitlines() if line.strip()]
        said = "".join(c if c.isprintable() else " " for c in " | ".join(lines[-_TAIL_LINES:]))
        return f"its output ends: {said}" if said else "it printed nothing"


class SupervisedCommand:
    """A user's command, running under a supervisor. Its output is appended to `log`."""

    def __init__(
        self,
        words: Sequence[str],
        folder: Path,
        log: Path,
        variables: Mapping[str, str],
        typed: str = "",
    ) -> None:
        """Start the command. Its input gives the text `typed`, and then stays open and silent."""
        self._loop = asyncio.get_running_loop()
        self.ended: asyncio.Future[str] = self._loop.create_future()
        """Resolves to how the command itself ended, in words: empty for status 0."""
        self._log = CommandLog(log)
        self._socket, theirs = socket.socketpair()
        with theirs, log.open("ab") as output, tempfile.TemporaryFile() as text:
            os.pwrite(text.fileno(), typed.encode(), 0)
            self._process = subprocess.Popen(
                [sys.executable, "-I", "-S", __file__, str(text.fileno()), str(folder), *words],
                stdin=theirs.fileno(),
                stdout=output,
                stderr=output,
                pass_fds=[text.fileno()],
                env={"PYTHONUNBUFFERED": "1", **os.environ, **variables},
                start_new_session=True,
            )
        self._loop.add_reader(self._socket.fileno(), self._read)

    def tail(self) -> str:
        """Return the end of the command's output, as one line for a message."""
        return self._log.tail()

    async def close(self) -> None:
        """End the command and all that it started, and wait for the supervisor to exit."""
        if self._socket.fileno() >= 0:
            self._loop.remove_reader(self._socket.fileno())
            self._socket.close()
        await asyncio.to_thread(self._process.wait)

    def _read(self) -> None:
        self._loop.remove_reader(self._socket.fileno())
        self.ended.set_result((self._socket.recv(4096).decode() or "lost its supervisor").strip())


def _serve(typed: int, folder: str, words: list[str]) -> None:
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
        threading.Thread(target=_type, args=(typed, child), daemon=True).start()
        threading.Thread(target=_report, args=(child.pid, testbed), daemon=True).start()
        with suppress(OSError):
            testbed.recv(1)
        _end_all(child.pid)


def _type(typed: int, child: subprocess.Popen[bytes]) -> None:
    assert child.stdin is not None
    with suppress(OSError), os.fdopen(typed, "rb") as text:
        left = text.read()
        while left:
            left = left[os.write(child.stdin.fileno(), left) :]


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
        deadline = time.monotonic() + GRACE_S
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
    _serve(int(sys.argv[1]), sys.argv[2], sys.argv[3:])
