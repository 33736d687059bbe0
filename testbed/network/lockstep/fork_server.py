"""The interpreter from which each run of a controller is forked, so that imports are paid once."""

import os
import signal
import socket
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from tcamlab import lockstep
from tcamlab.testbed.network.lockstep.command import PythonCommand
from tcamlab.testbed.network.supervisor import command_environment

_BOOTSTRAP = str(Path(lockstep.__file__).resolve().with_name("__main__.py"))
_GRACE_S = 0.5
_HASH_SEEDS = 4
"""An interpreter's hashes are fixed when it starts, so a sweep needs one for each of these."""


class ForkServer:
    """A command's interpreter, which has started on its imports, and waits to be asked for runs.

    It ends when `stack` closes, or when this process dies. Forked workers can use it too.
    """

    def __init__(
        self, words: Sequence[str], folder: Path, hash_seed: int, stack: ExitStack
    ) -> None:
        command = PythonCommand.parse(words, folder, command_environment({}))
        self._output = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        self._requests, theirs = socket.socketpair()
        stack.enter_context(self._requests)
        with theirs:
            self._process = subprocess.Popen(
                [*command.interpreter, _BOOTSTRAP, str(theirs.fileno()), *command.program],
                cwd=folder,
                env=command.environment | {"PYTHONHASHSEED": str(hash_seed)},
                stdin=subprocess.PIPE,
                stdout=self._output,
                stderr=self._output,
                pass_fds=[theirs.fileno()],
                start_new_session=True,
            )
        stack.callback(self._close)

    def fork(self, log: Path) -> socket.socket:
        """Ask for a run whose output is appended to `log`, and return the socket to it.

        If the interpreter has died, the socket is at its end, and `last_words` says why.
        """
        ours, theirs = socket.socketpair()
        with theirs, log.open("ab") as output, suppress(ConnectionError):
            socket.send_fds(self._requests, [b"f"], [theirs.fileno(), output.fileno()])
        return ours

    def last_words(self) -> str:
        """Return the last line that the interpreter printed before any run was forked."""
        output = self._output.fileno()
        end = os.pread(output, 1000, max(0, os.fstat(output).st_size - 1000))
        return end.decode(errors="replace").strip().rpartition("\n")[2] or "it printed nothing"

    def _close(self) -> None:
        with suppress(OSError):
            self._requests.shutdown(socket.SHUT_WR)  # at which it ends its children, and leaves
            self._requests.settimeout(_GRACE_S)
            self._requests.recv(1)
        with suppress(OSError):
            os.killpg(self._process.pid, signal.SIGKILL)
        self._process.communicate()


_Key = tuple[tuple[str, ...], Path, int]
_shared: ContextVar[dict[_Key, ForkServer]] = ContextVar("shared")
_for_life: ExitStack | None = None
_kept: dict[_Key, ForkServer] = {}


def keep_for_life() -> None:
    """Keep each fork server until this process ends. It is for a worker that serves one sweep."""
    global _for_life
    _for_life = ExitStack()


@contextmanager
def fork_server(words: Sequence[str], folder: Path, seed: int) -> Iterator[ForkServer]:
    """Give a command's fork server, which is new unless a block around this one has it open.

    None is kept for longer, since the user may then have changed the controller's files.
    """
    key, servers = (tuple(words), folder.absolute(), seed % _HASH_SEEDS), _shared.get(_kept)
    if _for_life and key not in servers:
        servers[key] = ForkServer(*key, _for_life)
    if key in servers:
        yield servers[key]
        return
    with ExitStack() as stack:
        server = ForkServer(*key, stack)
        _shared.set(servers | {key: server})
        stack.callback(_shared.set, servers)
        yield server
