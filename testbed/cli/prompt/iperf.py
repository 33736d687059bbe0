"""iperf between two hosts. Mininet's own begins by killing every iperf on the machine."""

import re
import subprocess
from typing import Any

from tcamlab.core.errors import TcamlabError
from tcamlab.testbed.backends.live.requirements import find_tool

_PORT = "5201"


def iperf(client: Any, server: Any, seconds: float = 5, udp_rate: str | None = None) -> float:
    """Run iperf between two Mininet hosts, and return the Mbit/s that `server` received."""
    if not find_tool("iperf"):
        raise TcamlabError("this needs iperf: apt-get install iperf")
    common = ["iperf", "-p", _PORT, "-f", "m", *(["-u"] if udp_rate else [])]
    listener = server.popen([*common, "-s"], stderr=subprocess.STDOUT, text=True)
    sender = None
    try:
        if not any("listening" in line for line in listener.stdout):
            raise TcamlabError(f"iperf could not listen on {server.name}")
        rate = ["-b", udp_rate] if udp_rate else []
        sender = client.popen([*common, "-c", server.IP(), "-t", str(seconds), *rate], text=True)
        sender.communicate(timeout=seconds + 15)
        listener.terminate()
        rates = re.findall(r"([\d.]+) Mbits/sec", listener.communicate(timeout=5)[0])
    except subprocess.TimeoutExpired:
        rates = []
    finally:
        for process in filter(None, (listener, sender)):
            process.kill()
            process.wait()
    if not rates:
        raise TcamlabError(f"iperf got nothing through from {client.name} to {server.name}")
    return float(rates[-1])
