"""Forking a live network's switches from one parent that has imported what they need.

An interpreter takes most of a second to import what a switch needs, and 60 MB to hold it. Forked,
a switch starts at once and shares most of that. The parent has never used gRPC, which would not
survive a fork. It ends when the testbed's socket closes, and the kernel then ends its children.
"""

import ctypes
import gc
import io
import os
import pickle
import signal
import socket
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from random import Random
from typing import NoReturn

from tcamlab.core.errors import TcamlabError
from tcamlab.testbed.backends.process_setup import print_error, set_up_process

_PR_SET_PDEATHSIG = 1
_LONGEST = 1 << 17

Job = Callable[[], None]
"""A child's main function. It is pickled, and crosses a socket pair that only the two ends hold."""


class ForkServer:
    """The testbed's handle on that parent. The children's temporary files go in `folder`."""

    def __init__(self, folder: Path) -> None:
        self._socket, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        with theirs:
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                stdin=theirs.fileno(),
                stdout=subprocess.DEVNULL,
                env={**os.environ, "TMPDIR": str(folder)},
                start_new_session=True,  # a Ctrl-C meant for a ping must not reach it
            )

    def spawn(self, job: Job, output: int) -> tuple[int, int]:
        """Run `job` in a new process that writes to `output`. Return its pid and a pidfd."""
        try:
            socket.send_fds(self._socket, [pickle.dumps(job)], [output])
            pid, [descriptor], *_ = socket.recv_fds(self._socket, 16, 1)
        except (OSError, ValueError):
            raise TcamlabError("the process that starts switches has died") from None
        os.set_inheritable(descriptor, False)
        return int(pid), descriptor

    def close(self) -> None:
        self._socket.close()
        self.process.wait()


def _serve() -> None:
    """Warm up, and then fork a child for each job that comes on standard input."""
    from tcamlab.agent.engine import Engine
    from tcamlab.core import program
    from tcamlab.core.model.profile import load_profile, profile_names
    from tcamlab.core.p4runtime.pipeline import Pipeline
    from tcamlab.testbed.backends.live import serve  # noqa: F401

    ours = Pipeline.from_config(program.pipeline().config())
    _warm = Engine(ours.json_text, Random()), ours.schema, ours.default_actions, ours.uses
    for name in profile_names():
        load_profile(name)
    gc.freeze()  # or each child's first collection would touch, and so copy, every page
    parent = os.getpid()
    with socket.socket(fileno=os.dup(0)) as testbed:
        while (request := socket.recv_fds(testbed, _LONGEST, 1))[0]:
            pickled, [output], *_ = request
            if pid := os.fork():
                # Not reaped before this, so its id cannot have passed to another process.
                descriptor = os.pidfd_open(pid)
                socket.send_fds(testbed, [str(pid).encode()], [descriptor])
                os.close(descriptor)
                os.close(output)
                _reap()
                continue
            testbed.close()
            ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
            if os.getppid() != parent:
                os._exit(1)
            for source, target in ((os.open(os.devnull, os.O_RDONLY), 0), (output, 1), (output, 2)):
                os.dup2(source, target)
            os.close(output)
            sys.stdout = sys.stderr = io.TextIOWrapper(io.FileIO(1, "w"), write_through=True)
            _run(pickled)
    _reap()


def _run(pickled: bytes) -> NoReturn:
    set_up_process()
    try:
        pickle.loads(pickled)()
    except TcamlabError as error:
        print_error(str(error))
    except (KeyboardInterrupt, SystemExit):
        pass
    os._exit(0)  # tearing the interpreter down would only copy its pages


def _reap() -> None:
    with suppress(ChildProcessError):
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass


if __name__ == "__main__":
    _serve()
