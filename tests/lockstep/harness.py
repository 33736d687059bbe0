"""Running a small program in lockstep with no switches, and writing scenarios for controllers."""

import asyncio
import json
import os
import socket
import subprocess
import sys
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from textwrap import dedent
from typing import NamedTuple

import pytest

from tcamlab.core.clock.virtual_loop import run_virtual
from tcamlab.lockstep.wire import Start
from tcamlab.testbed.network.lockstep.fork_server import fork_server
from tcamlab.testbed.network.lockstep.process import LockstepProcess
from tests.support import ROOT

SHELL_PYTHON = ROOT / ".venv/p4runtime-shell/bin/python"
needs_shell = pytest.mark.skipif(not SHELL_PYTHON.exists(), reason="p4runtime-shell is not here")


@cache
def find_python(version):
    """An interpreter of this version, from PATH or from pyenv, or None."""
    pyenv = Path(os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv")
    on_path = [Path(folder, f"python{version}") for folder in os.get_exec_path()]
    for python in [*pyenv.glob(f"versions/{version}.*/bin/python"), *on_path]:
        if python.exists() and not subprocess.run([python, "-V"], capture_output=True).returncode:
            return str(python)
    return None


class Ran(NamedTuple):
    output: str
    ended: str | None
    """How it ended, which is empty for status 0, or None if it still ran."""
    model_s: float
    warnings: list[str]
    escape: str | None

    @property
    def value(self):
        """What it printed last, as JSON, having ended well."""
        assert self.ended == "", (self.ended, self.output)
        return json.loads(self.output.splitlines()[-1])


class Runner:
    """Runs source text as main.py. Its `done(VALUE)` prints that, and `now()` is model time."""

    PRELUDE = (
        "import json, time; done = lambda value: print(json.dumps(value)); "
        "now = lambda: round(time.monotonic() - 1000, 3)"
    )

    def __init__(self, folder, python=sys.executable):
        self.folder, self.python = folder, python

    def __call__(self, source, **options):
        """The source's first line, which is empty, holds the prelude."""
        (self.folder / "main.py").write_text(self.PRELUDE + dedent(source))
        return self.command([self.python, "main.py"], **options)

    def command(self, words, *, seed=1, **options):
        with fork_server(words, self.folder, seed) as server:
            return self.fork(server, seed=seed, **options)

    def fork(self, server, *, seed=1, for_s=3600, limit_s=60, typed="", idle_ports=()):
        (log := self.folder / "log").write_text("")
        costs = dict.fromkeys(("batch", "request", "write", "update"), 0)
        start = Start(0, str(seed), {"TCAMLAB_X": str(seed)}, typed, {}, idle_ports, costs)

        async def run():
            warnings = []
            process = LockstepProcess(
                {}, self.folder, log, delay_s=0, limit_s=limit_s, warn=warnings.append
            )
            process.start(server, start)
            await asyncio.wait([process.ended], timeout=for_s)
            ended = process.ended.result() if process.ended.done() else None
            model_s = asyncio.get_running_loop().time()
            await process.close()
            escape = process.escape and process.escape.why
            return Ran(log.read_text(), ended, model_s, warnings, escape)

        return run_virtual(run())


FINSY = """\
import asyncio, json, os, sys, threading, time
from importlib.resources import files
import finsy as fy
S1 = json.load(open(os.environ["TCAMLAB_NETWORK"]))["switches"]["s1"]
BUILT = files("tcamlab.compiled")
OPTIONS = fy.SwitchOptions(p4info=BUILT / "switch.p4info.txtpb", p4blob=BUILT / "switch.json")
def rule(host):
    match = fy.Match(ipv4_dst=f"10.0.0.{host}")
    return fy.P4TableEntry("tcam", match=match, priority=1, action=fy.Action("forward", port=host))
async def main():
    async with fy.Switch("s1", S1["address"], OPTIONS) as sw:
        await work(sw)
        await asyncio.Event().wait()
"""


def finsy_scenario(folder, work, **keys):
    """Write a controller whose `async def work(sw)` is given, and a scenario for it."""
    (folder / "main.py").write_text(f"{FINSY}{dedent(work)}\nfy.run(main())\n")
    return write_scenario(folder, ["python3", "main.py"], **keys)


def write_scenario(folder, command, more="", **keys):
    keys = {"topo": "single:2", "duration_s": 1, "controller_command": command, **keys}
    lines = [f"{key} = {json.dumps(value)}" for key, value in keys.items()]
    (path := folder / "scenario.toml").write_text("\n".join(["format = 1", *lines, more]))
    return path


@contextmanager
def closed_port():
    """A port at which nothing listens, and which no server is given meanwhile."""
    with socket.socket() as holder:
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        yield holder.getsockname()[1]


def line_of(path, text):
    """The number of the one line of a file that holds this text."""
    [number] = (n for n, line in enumerate(path.read_text().splitlines(), 1) if text in line)
    return number


def events(run_folder, kind, row=0):
    lines = (Path(run_folder) / f"traces/{row}/events-network.jsonl").read_text().splitlines()
    return [event for event in map(json.loads, lines) if event["event"] == kind]
