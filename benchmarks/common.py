import subprocess
import sys
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path

from tcamlab.agent.targets import bmv2
from tcamlab.core import program
from tcamlab.core.p4runtime.client import Client
from tcamlab.core.p4runtime.grpc_device import GrpcDevice

TCAMLAB = [sys.executable, "-P", "-m", "tcamlab.testbed.cli"]
TARGETS = ["embedded", "bmv2"] if bmv2.installed() else ["embedded"]


@contextmanager
def switch_process(*arguments: str) -> Iterator[tuple[str, int]]:
    """Runs `tcamlab switch`, and gives its address and its process id."""
    command = [*TCAMLAB, "switch", "--listen", "127.0.0.1:0", *arguments]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout is not None
            yield process.stdout.readline().split()[-1], process.pid
        finally:
            process.terminate()


@asynccontextmanager
async def programmed(address: str, device_id: int = 1) -> AsyncIterator[Client]:
    device = GrpcDevice(address)
    try:
        client = Client(device, device_id)
        await client.become_primary()
        await client.set_pipeline(program.pipeline())
        yield client
    finally:
        await device.close()


def resident_mb(pid: int | str = "self") -> float:

    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * 4096 / 1e6
