"""Choosing how far to slow the live clock, and refusing what would take too long."""

import math
import sys
from functools import cache
from typing import Literal, NamedTuple

from tcamlab.agent.proxy import Proxy
from tcamlab.agent.service.server import serving
from tcamlab.core.clock.live_loop import run_live
from tcamlab.core.errors import TcamlabError
from tcamlab.core.p4runtime.grpc_device import GrpcDevice

Dilate = float | Literal["auto"]

MAX_DILATION = 1000
LONGEST_RUN_S = 6 * 3600
MAX_AUTO = 200
REPEATS = 2
"""How often a spoiled row is measured again, more slowly."""
NOT_SLOWED = "programs on hosts, a controller of your own and BMv2's meters are not slowed"

_RESOLUTION_S = 0.0001
"""What the calls that lie in a measured time should shrink to, all together."""
CALLS_IN_A_SETUP = 6
"""The calls that set up a flow: a packet-in, a Write to each switch of a path, and a packet-out."""
_LOAD = {"embedded": 40, "bmv2": 60}
"""Wall seconds to allow for each second of processor time on the virtual clock. Live, the same work
takes about ten times as much, and must leave the cores mostly idle if nothing is to queue."""


class Rehearsal(NamedTuple):
    """What a case took on the virtual clock."""

    model_s: float
    processor_s: float


def parse(given: object) -> Dilate:
    """Return `auto` or a factor, from a flag's text or a setting."""
    if given == "auto":
        return "auto"
    try:
        factor = float(str(given))
    except ValueError:
        factor = math.nan
    if not 1 <= factor <= MAX_DILATION:
        raise TcamlabError(f"dilate is auto, or a factor from 1 to {MAX_DILATION}, not {given!r}")
    return factor


def choose(
    wanted: Dilate, target: str, rehearsal: Rehearsal | None = None, calls: float = CALLS_IN_A_SETUP
) -> float:
    """Return the factor to slow the clock by.

    For `auto`, that is enough to hide this machine's latency in `calls` calls to a switch, and
    with a rehearsal, enough to carry the load.
    """
    if wanted != "auto":
        return wanted
    if sys.platform != "linux":
        return 1
    hops = 2 if target == "bmv2" else 1
    factor = max(1, calls * hops * _round_trip_s() / _RESOLUTION_S)
    if rehearsal and rehearsal.model_s:
        factor = max(factor, _LOAD[target] * rehearsal.processor_s / rehearsal.model_s)
    return min(math.ceil(factor), MAX_AUTO)


def check_length(wall_s: float) -> None:
    """Refuse a run that would take more wall time than the limit."""
    if wall_s > LONGEST_RUN_S:
        raise TcamlabError(
            f"at that dilation the run would take {in_words(wall_s)}, and the limit is "
            f"{in_words(LONGEST_RUN_S)}: choose a smaller factor or a shorter run"
        )


def in_words(seconds: float) -> str:
    """Return a duration in round seconds, minutes or hours."""
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:,.0f} h"


@cache
def _round_trip_s() -> float:
    """Measure the round trip of a gRPC call that does nothing, on loopback."""

    async def measure() -> float:
        async with serving(Proxy(), "127.0.0.1:0", {}) as address:
            device = GrpcDevice(address)
            try:
                return 2 * await device.one_way_delay()
            finally:
                await device.close()

    return run_live(measure())
