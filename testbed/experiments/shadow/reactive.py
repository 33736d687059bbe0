"""A reactive controller's flow setups, with and without a software layer (ShadowSwitch, figure 4).

Each new flow is one packet. The controller installs its rule, and releases it once the switch has
acknowledged. A flow's delay is from sending that packet to receiving it.
"""

import asyncio
from collections.abc import Iterator

from finsy.proto import p4r

from tcamlab.controller import forward, rule
from tcamlab.core.clock.tasks import Tasks
from tcamlab.core.errors import RpcError
from tcamlab.core.p4runtime.client import Client
from tcamlab.core.rules import Change, Op
from tcamlab.testbed.network.options import ProfileName
from tcamlab.testbed.results.data import Result, Run, quantile
from tcamlab.testbed.results.plots import Plot
from tcamlab.testbed.runner.case import Case, Rate, Seconds
from tcamlab.testbed.runner.experiment import Experiment, grid
from tcamlab.testbed.runner.lab import Lab
from tcamlab.testbed.traffic import datagrams


class ReactiveCase(Case):
    """The settings of one row of `shadow-reactive`."""

    profile: ProfileName = "shadowswitch-hw"
    shadow: bool = False
    flows_per_s: Rate = 1000
    duration_s: Seconds = 10


async def measure(case: ReactiveCase, lab: Lab) -> Result:
    """Send new flows at a fixed rate, and measure their delays and the share dropped."""
    options = lab.options(
        case, topo="single:2", profile=case.profile, shadow=case.shadow, controller=None
    )
    time, tasks = asyncio.get_running_loop().time, Tasks()
    sent: list[float] = []
    delays: dict[int, float] = {}
    async with lab.network(options) as network:
        client, nic = await network.client("s1"), network.nic("h1")

        def send(flow: int) -> None:
            frame = datagrams.stamped(datagrams.synthetic_headers(flow), flow)
            sent.append(time())
            nic.send(frame)

        def heard(frame: bytes, at: float) -> None:
            if stamp := datagrams.read_stamp(frame):
                delays[stamp[0]] = 1000 * (at - sent[stamp[0]])

        def punted(packet: p4r.PacketIn) -> None:
            tasks.spawn(_answer(client, packet))

        client.on_packet = punted
        network.nic("h2").listen(heard)
        await datagrams.play(datagrams.evenly(case.flows_per_s, case.duration_s), send)
        await datagrams.until_quiet(delays.__len__, 0.5)
        await tasks.close()
    is_papers = (case.profile, case.flows_per_s, case.duration_s) == ("shadowswitch-hw", 1000, 10)
    row = {
        "dropped_fraction": 1 - len(delays) / len(sent),
        "p95_ms": quantile(delays.values(), 0.95),
        "median_ms": quantile(delays.values(), 0.5),
        "published_dropped_fraction": (0.0 if case.shadow else 0.75) if is_papers else None,
        "published_p95_ms": 22.0 if is_papers and case.shadow else None,
    }
    return Result(row, {"flows": [{"flow": n, "delay_ms": ms} for n, ms in delays.items()]})


async def _answer(client: Client, packet: p4r.PacketIn) -> None:
    """Install a rule for a punted packet, and then send the packet on.

    Like the paper's POX, it writes at once, however much the switch has waiting.
    """
    if stamp := datagrams.read_stamp(packet.payload):
        new = rule(forward(2), ipv4_dst=datagrams.synthetic_address(stamp[0]))
        try:
            await client.write([Change(Op.INSERT, new)])
        except RpcError:
            return
        client.packet_out(2, packet.payload)


def plots(run: Run) -> Iterator[Plot]:
    delays = run.series("flows", "flow", "delay_ms")
    yield Plot(
        "delays",
        "The delay of each flow that got through",
        "lines",
        delays,
        "flow",
        "ms",
        log_y=True,
    )


EXPERIMENT = Experiment(
    "shadow-reactive", __doc__, ReactiveCase, grid(shadow=[False, True]), measure, plots
)
