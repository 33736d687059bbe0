"""`tcamlab shell`: p4runtime-shell on a switch of a running network."""

import os
import sys
import time
from pathlib import Path

import click

from tcamlab.core.errors import TcamlabError, unknown
from tcamlab.testbed.backends.live.requirements import running_testbeds

SHELL_PYTHON = Path(sys.prefix) / "p4runtime-shell" / "bin" / "python"
"""Where `make shell` installs it, apart from us: it needs an older protobuf."""


@click.command("shell")
@click.argument("switch", required=False)
@click.option("--testbed", type=int, metavar="PID", help="Which one, if several are running.")
def command(switch: str | None, testbed: int | None) -> None:
    """Open p4runtime-shell on a switch of a running testbed; by default, the first.

    The shell is the switch's primary until you leave it. Then the controller takes the switch
    back, with the rules that you left.
    """
    running = running_testbeds()
    if not running:
        raise TcamlabError("no testbed is running: start one with `sudo make run`")
    if testbed is None and len(running) == 1:
        [testbed] = running
    if testbed is None or testbed not in running:
        raise TcamlabError(f"choose a testbed with --testbed: {', '.join(map(str, running))}")
    switches = running[testbed]
    switch = switch or next(iter(switches))
    if switch not in switches:
        raise TcamlabError(unknown("switch", switch, switches))
    if not SHELL_PYTHON.exists():
        raise TcamlabError("p4runtime-shell is not installed: `make shell` installs and opens it")
    arguments = [
        *("-m", "p4runtime_sh", "--grpc-addr", switches[switch]["address"]),
        *("--device-id", str(switches[switch]["device_id"])),
        # Above every id that has been used, even by an earlier shell.
        *("--election-id", f"{time.time_ns() // 1000},0"),
    ]
    os.execv(SHELL_PYTHON, [str(SHELL_PYTHON), "-P", *arguments])
