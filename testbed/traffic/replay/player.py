"""Playing a trace through one switch and the real controller."""

import asyncio
from collections.abc import Iterator, Sequence
from functools import lru_cache

from tcamlab.controller import (
    App,
    Command,
    InOrder,
    Install,
    PacketIn,
    Send,
    View,
    forward,
    priorities,
)
from tcamlab.controller.flows import Flow, flow_match
from tcamlab.core import frames, program
from tcamlab.core.clock.virtual_loop import VirtualLoop
from tcamlab.core.rules import Rule
from tcamlab.testbed.backends.virtual import VirtualNetwork
from tcamlab.testbed.network.network import Network
from tcamlab.testbed.results.data import Result, Row
from tcamlab.testbed.traffic import datagrams
from tcamlab.testbed.traffic.replay.trace import Trace

_MAX_SAMPLES = 2000
_TEMPLATE = frames.udp_headers("10.0.0.0", "198.18.0.0", 18) + bytes(18)


class PerFlow(App):
    """An app that installs a cached rule for each flow, which forwards it to port 2."""

    def on_packets(self, packets: Sequence[PacketIn], net: View) -> Iterator[Command]:
        for switch, _, frame, headers in packets:
            match = flow_match(Flow(headers.ipv4_src, headers.ipv4_dst))
            rule = Rule(program.TABLE, match, priorities.FLOW, forward(2))
            yield InOrder([[Install(switch, rule, cached=True)], [Send(switch, 2, frame)]])


@lru_cache(maxsize=1 << 14)
def _frame(flow: int) -> bytes:
    """Return the frame that stands for a flow: an IPv4 pair, since the table matches IPv4."""
    return (
        _TEMPLATE[:27]
        + (flow >> 16).to_bytes(3)
        + _TEMPLATE[30:32]
        + (flow & 0xFFFF).to_bytes(2)
        + _TEMPLATE[34:]
    )


class _Occupancy:
    """Samples of the table's size, thinned out as the trace goes on so that they stay few."""

    def __init__(self, network: Network) -> None:
        self.samples: list[Row] = []
        self.due = 0.0
        self._every_s = 0.01
        self._view = network.controller.view

    def sample(self, at: float) -> None:
        self.samples.append({"at_s": at, "entries": len(self._view.tables["s1"])})
        if len(self.samples) >= _MAX_SAMPLES:
            del self.samples[1::2]
            self._every_s *= 2
        self.due = at + self._every_s


async def play(trace: Trace, network: Network) -> Result:
    """Play a trace into a network, and count its misses, drops and evictions.

    `network` must be `single:2`, with `PerFlow` as its app.
    """
    occupancy = _Occupancy(network)
    if isinstance(network, VirtualNetwork):
        await _play_virtual(trace, network, occupancy)
    else:
        send = network.nic("h1").send

        def act(packet: tuple[float, int]) -> None:
            send(_frame(packet[1]))
            if packet[0] >= occupancy.due:
                occupancy.sample(packet[0])

        await datagrams.play(((packet[0], packet) for packet in trace), act)
    await datagrams.until_quiet(lambda: network.controller.intake.handled, 0.3)
    await network.settle(timeout_s=3600)

    switch, ours = (await network.stats())["s1"], network.controller.stats()["switches"]["s1"]
    lost_punts = sum(switch["drops"].get(cause, 0) for cause in ("punt_queue", "slow_client"))
    misses, drops = switch["punts"] + lost_punts, sum((await network.drops.total()).values())
    row = {
        "packets": trace.packets + trace.skipped,
        "skipped": trace.skipped,
        "flows": trace.flows,
        "misses": misses,
        "drops": drops,
        "evictions": ours["evictions"],
        "cost": misses + drops + ours["evictions"],
        "peak_entries": switch["peak_entries"],
    }
    return Result(row, {"occupancy": occupancy.samples})


async def _play_virtual(trace: Trace, network: VirtualNetwork, occupancy: _Occupancy) -> None:
    """Play a trace straight into the engine, so a packet that hits needs no turn of the loop."""
    loop = asyncio.get_running_loop()
    assert isinstance(loop, VirtualLoop)
    receive, start = network.tap("s1"), loop.time()
    for at, flow in trace:
        # Timers fire only when nothing else is ready, so whatever takes no time ends first.
        while not loop.skip_to(start + at):
            reached = loop.create_future()
            loop.call_at(start + at, reached.set_result, None)
            await reached
        receive(1, _frame(flow), start + at)
        if at >= occupancy.due:
            occupancy.sample(at)
