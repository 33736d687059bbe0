"""The proxy's capacity (Mazu, figure 18): packet-ins raised, and processor used, by rate offered.

It runs in a network namespace of its own, with a veth in place of a switch.
"""

import asyncio
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

from benchmarks.common import TCAMLAB
from tcamlab.core.clock.live_loop import run_live
from tcamlab.core.p4runtime.client import Client
from tcamlab.core.p4runtime.grpc_device import GrpcDevice
from tcamlab.testbed.results.terminal import show, table
from tcamlab.testbed.traffic import datagrams

OFFERED, SECONDS = (1_000, 2_000, 5_000, 10_000, 20_000, 40_000), 3
MISS = bytes(12) + b"\x88\xb6\0\1" + datagrams.synthetic_headers(1) + bytes(18)


def processor_s(pid: int) -> float:
    user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


async def rows(address: str, pid: int) -> list[tuple[float, ...]]:
    client, heard, found = Client(device := GrpcDevice(address), 1), [], []
    client.on_packet = lambda packet: heard.append(None)
    await client.become_primary()
    with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as wire:
        wire.bind(("switch", 0))
        for rate in OFFERED:
            heard.clear()
            used, start, sent = processor_s(pid), time.monotonic(), 0
            while (elapsed := time.monotonic() - start) < SECONDS:
                for _ in range(due := min(500, int(elapsed * rate) - sent)):
                    wire.send(MISS)
                sent += due
                await asyncio.sleep(0.001)
            percent = 100 * (processor_s(pid) - used) / SECONDS
            found.append((sent / SECONDS, len(heard) / SECONDS, percent))
            await asyncio.sleep(2)
    await device.close()
    return found


if __name__ == "__main__":
    if sys.argv[1:] != ["inside"]:
        inside = ["unshare", "--net", sys.executable, "-m", "benchmarks.proxy", "inside"]
        sys.exit(subprocess.call(inside))
    links = "add switch type veth peer name proxy", "set switch up", "set proxy up", "set lo up"
    for each in links:
        subprocess.run(["ip", "link", *each.split()], check=True)
    command = [*TCAMLAB, "proxy", "-i", "1@proxy"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as proxy:
        try:
            measured = run_live(rows(proxy.stdout.readline().split()[-1], proxy.pid))
        finally:
            proxy.terminate()
    show(table(("offered/s", "packet-ins/s", "% of a core"), measured))
