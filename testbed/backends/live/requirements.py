"""What a live network needs of the machine, and where running ones are listed."""

import json
import os
import re
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path
from typing import Any

from tcamlab.core.errors import TcamlabError

TOOLS = {
    "mnexec": "mininet",
    "ip": "iproute2",
    "tc": "iproute2",
    "ifconfig": "net-tools",
    "ethtool": "ethtool",
    "ping": "iputils-ping",
}
"""Each command that a live network needs, and the Debian package that has it."""

_CAPABILITIES = {"CAP_NET_ADMIN": 12, "CAP_NET_RAW": 13, "CAP_SYS_ADMIN": 21}
_CONTAINER = "start the container with --privileged, or use the virtual or the wall clock"

RUN_FOLDERS = Path("/run")
RUN_PREFIX = "tcamlab-"


def find_tool(name: str) -> str | None:
    """Return a command's path, even if only root would have it on PATH, or None."""
    return shutil.which(name) or shutil.which(name, path="/usr/sbin:/sbin")


def live_obstacle() -> str | None:
    """Return the reason why a live network cannot run here, or None if it can."""
    if sys.platform != "linux":
        return "a live network needs Linux; the virtual clock runs anywhere"
    if os.geteuid() != 0:
        return "a live network needs root: run this with sudo"
    if missing := [package for tool, package in TOOLS.items() if not shutil.which(tool)]:
        return f"a live network needs more packages: apt-get install {' '.join(missing)}"
    return root_obstacle()


@cache
def root_obstacle() -> str | None:
    """Return the reason why even root cannot make a network, as in a container, or None."""
    held = re.search(r"CapEff:\s*(\w+)", Path("/proc/self/status").read_text())
    if missing := [
        n for n, bit in _CAPABILITIES.items() if held and not int(held[1], 16) >> bit & 1
    ]:
        return f"a live network needs {' and '.join(missing)}, which root lacks here: {_CONTAINER}"
    if mnexec := find_tool("mnexec"):
        trial = subprocess.run([mnexec, "-n", "true"], capture_output=True, text=True)
        if trial.returncode:
            return f"cannot make a network namespace ({trial.stderr.strip()}): {_CONTAINER}"
    return None


def check_live() -> None:
    """Raise an error with the reason if a live network cannot run here."""
    if obstacle := live_obstacle():
        raise TcamlabError(obstacle)


def running_testbeds() -> dict[int, dict[str, Any]]:
    """Return each running testbed's switch addresses and device ids, by its process id."""
    found = {}
    for path in sorted(RUN_FOLDERS.glob(f"{RUN_PREFIX}*/switches.json")):
        try:
            listing = json.loads(path.read_text())
        except (OSError, ValueError):
            continue  # it is just starting or ending
        found[listing["pid"]] = listing["switches"]
    return found
