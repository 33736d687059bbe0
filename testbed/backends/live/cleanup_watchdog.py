"""A watchdog that removes a live run's processes and namespaces, however the testbed ends.

The watchdog is a small process in a session of its own. The testbed hands it a descriptor for each
process and namespace that it makes. When the testbed's end of the socket closes, which `kill -9`
does too, the watchdog kills those processes and whatever runs in those namespaces. The kernel then
frees the namespaces and their links. Descriptors, unlike names and ids, cannot come to stand for
something else, so nothing outside the run can be hit.

This file is also the watchdog's program, and so imports only the standard library.
"""

import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

_PROCESS, _NAMESPACE = b"p", b"n"
_KILL_TIMEOUT_S = 10


class CleanupWatchdog:
    """Starts the watchdog process, and tells it what to clean up. It also removes `folder`."""

    def __init__(self, folder: Path) -> None:
        self._socket, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-I", "-S", __file__, str(folder)],
                stdin=theirs.fileno(),
                stdout=subprocess.DEVNULL,
                start_new_session=True,
            )

    def watch_process(self, pid: int) -> None:
        """Have this process killed when the run ends."""
        self._hand_over(_PROCESS, os.pidfd_open(pid))

    def watch_namespace(self, pid: int) -> None:
        """Watch the network namespace that process `pid` has just made."""
        namespace = os.open(f"/proc/{pid}/ns/net", os.O_RDONLY)
        if os.path.samestat(os.fstat(namespace), Path("/proc/thread-self/ns/net").stat()):
            raise RuntimeError(f"process {pid} has no namespace of its own")
        self._hand_over(_NAMESPACE, namespace)

    def clean_up(self) -> None:
        """Make the watchdog clean up now, and wait until it has."""
        self._socket.close()
        self._process.wait()

    def _hand_over(self, kind: bytes, descriptor: int) -> None:
        try:
            socket.send_fds(self._socket, [kind], [descriptor])
        finally:
            os.close(descriptor)


def _serve(folder: str) -> None:
    """Be the watchdog: collect descriptors until the testbed's socket closes, then clean up."""
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    processes, namespaces = [], set()
    with socket.socket(fileno=0) as testbed:
        while (message := socket.recv_fds(testbed, 1, 1))[0]:
            kind, [descriptor], *_ = message
            if kind == _PROCESS:
                processes.append(descriptor)
            else:
                namespaces.add(os.fstat(descriptor).st_ino)
    for process in processes:
        with suppress(OSError):
            signal.pidfd_send_signal(process, signal.SIGKILL)
    deadline = time.monotonic() + _KILL_TIMEOUT_S
    while _kill_inside(namespaces) and time.monotonic() < deadline:
        time.sleep(0.01)
    shutil.rmtree(folder, ignore_errors=True)


def _kill_inside(namespaces: set[int]) -> bool:
    """Kill every process in these network namespaces. Return True if there were any."""
    found = False
    for entry in Path("/proc").iterdir():
        with suppress(OSError, ValueError):
            process = os.pidfd_open(int(entry.name))
            try:
                if (entry / "ns/net").stat().st_ino in namespaces:
                    signal.pidfd_send_signal(process, signal.SIGKILL)
                    found = True
            finally:
                os.close(process)
    return found


if __name__ == "__main__":
    _serve(sys.argv[1])
