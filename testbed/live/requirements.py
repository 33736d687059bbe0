"""What a live network needs of the machine, and where running ones are listed."""

import json
import os
import shutil
import sys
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
"""Each command, and the Debian package that has it."""

RUN_FOLDERS = Path("/run")
RUN_PREFIX = "tcamlab-"


def find_tool(name: str) -> str | None:
    """Where a command is, even if only root would have it on PATH."""
    return shutil.which(name) or shutil.which(name, path="/usr/sbin:/sbin")


def live_obstacle() -> str | None:
    if sys.platform != "linux":
        return "a live network needs Linux; the virtual clock runs anywhere"
    if os.geteuid() != 0:
        return "a live network needs root: run this with sudo"
    if missing := [package for tool, package in TOOLS.items() if not shutil.which(tool)]:
        return f"a live network needs more packages: apt-get install {' '.join(missing)}"
    return None


def check_live() -> None:
    if obstacle := live_obstacle():
        raise TcamlabError(obstacle)


def running_testbeds() -> dict[int, dict[str, Any]]:
    """The address and device id of each switch, by the process id of its testbed."""
    found = {}
    for path in sorted(RUN_FOLDERS.glob(f"{RUN_PREFIX}*/switches.json")):
        try:
            listing = json.loads(path.read_text())
        except (OSError, ValueError):
            continue  # it is just starting or ending
        found[listing["pid"]] = listing["switches"]
    return found
