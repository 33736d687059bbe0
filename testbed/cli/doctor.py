"""`tcamlab doctor`: what this machine has and lacks."""

import os
import platform
import shutil
import sys

import click

from tcamlab.agent.targets import bmv2
from tcamlab.testbed.backends.live.requirements import TOOLS, find_tool, root_obstacle
from tcamlab.testbed.cli.shell import SHELL_PYTHON
from tcamlab.testbed.formats.programs import P4C, P4C_PAGE
from tcamlab.testbed.results.terminal import show, table


@click.command("doctor")
def command() -> int:
    """Say what this machine has and lacks. Fails if a live network could not start under sudo."""
    live = [
        (tool, "live networks", find_tool(tool), f"sudo apt-get install {package}")
        for tool, package in TOOLS.items()
    ]
    if sys.platform == "linux" and os.geteuid() == 0:
        obstacle = root_obstacle()
        live.append(("capabilities", "live networks", None if obstacle else "yes", obstacle or ""))
    checks = [
        ("Python", "everything", platform.python_version(), ""),
        ("root", "live networks", "yes" if os.geteuid() == 0 else None, "run with sudo"),
        *live,
        ("iperf", "the prompt's iperf", find_tool("iperf"), "sudo apt-get install iperf"),
        (
            "BMv2",
            "--target bmv2; the embedded engine stands in",
            f"{bmv2.BINARY} {bmv2.version()}" if bmv2.installed() else None,
            bmv2.INSTALL_PAGE,
        ),
        ("p4c", "compiling P4 source", shutil.which(P4C), P4C_PAGE),
        ("p4runtime-shell", "make shell", "yes" if SHELL_PYTHON.exists() else None, "make shell"),
    ]
    rows = [(name, use, found or f"MISSING: {remedy}") for name, use, found, remedy in checks]
    show(table(("what", "needed for", "found"), rows))
    return 0 if all(found for _, _, found, _ in live) else 1
