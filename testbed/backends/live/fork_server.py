"""Forking switches from one warm parent.

An interpreter takes most of a second to import what a switch needs, and 60 MB to hold it. Forked,
a switch starts at once and shares most of that. The parent has never used gRPC, which would not
survive a fork. It ends when the testbed's socket closes, and the kernel then ends its children.
"""

import ctypes
import gc
import io
import json
import os
import signal
import socket
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from random import Random

from tcamlab.core.errors import TcamlabError

_PR_SET_PDEATHSIG = 1
_LONGEST = 1 << 17


class ForkServer:
    def __init__(self, folder: Path) -> None:
        """`folder` is for the children's temporary files."""
        self._socket, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        with theirs:
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                stdin=theirs.fileno(),
                stdout=subprocess.DEVNULL,
                env={**os.environ, "TMPDIR": str(folder)},
                start_new_session=True,  # a Ctrl-C meant for a ping must not reach it
            )

    def spawn(self, arguments: Sequence[str], output: int) -> tuple[int, int]:
        """Run `tcamlab` with these arguments. Gives its process id, and a descriptor for it."""
        try:
            socket.send_fds(self._socket, [json.dumps(list(arguments)).encode()], [output])
            pid, [descriptor], *_ = socket.recv_fds(self._socket, 16, 1)
        except (OSError, ValueError):
            raise TcamlabError("the process that starts switches has died") from None
        os.set_inheritable(descriptor, False)
        return int(pid), descriptor

    def close(self) -> None:
        self._socket.close()
        self.process.wait()


def _serve() -> None:
    from tcamlab.agent.engine import Engine
    from tcamlab.core import program
    from tcamlab.core.model.profile import load_profile, profile_names
    from tcamlab.core.p4runtime.pipeline import Pipeline
    from tcamlab.testbed.cli import main, proxy, switch  # noqa: F401

    ours = Pipeline.from_config(program.pipeline().config())
    _warm = Engine(ours.json_text, Random()), ours.schema, ours.default_actions, ours.uses
    for name in profile_names():
        load_profile(name)
    gc.freeze()  # or each child's first collection would touch, and so copy, every page
    parent = os.getpid()
    with socket.socket(fileno=os.dup(0)) as testbed:
        while (request := socket.recv_fds(testbed, _LONGEST, 1))[0]:
            arguments, [output], *_ = request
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
            sys.argv[1:] = json.loads(arguments)
            try:
                main()
            except SystemExit:  # tearing the interpreter down would only copy its pages
                os._exit(0)
    _reap()


def _reap() -> None:
    with suppress(ChildProcessError):
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass


if __name__ == "__main__":
    _serve()
