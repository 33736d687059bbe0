"""The statistics that a network's switches report, which its parts read."""

from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from typing import Any

from tcamlab.core.errors import RpcError
from tcamlab.core.p4runtime.device import Device

Stats = Mapping[str, Mapping[str, Any]]
"""Each switch's statistics, by its name."""
ReadStats = Callable[[], Awaitable[Stats]]


async def read_stats(devices: Mapping[str, Device]) -> Stats:
    """Return the statistics of every device that answers."""
    found = {}
    for name, device in devices.items():
        with suppress(RpcError):
            found[name] = await device.stats()
    return found
