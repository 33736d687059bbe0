"""How long a new flow's first packet takes to reach the controller (Mazu, section 3.2).

New flows arrive at a fixed rate. With writes, the controller answers each with a rule and a
packet-out, which contend with later punts for the switch's bus.
"""

import asyncio
from collections.abc import Iterator
from contextlib import AsyncExitStack
from statistics import pstdev
from typing import Annotated

from finsy.proto import p4r
from pydantic import Field

from tcamlab.core import program
from tcamlab.core.clock.tasks import Tasks
from tcamlab.core.errors import RpcError
from tcamlab.core.p4runtime.client import Client
from tcamlab.core.rules import Change, Op, expiry
from tcamlab.testbed.network.network import Network
from tcamlab.testbed.network.options import Delay, ProfileName
from tcamlab.testbed.results.data import Result, Run, average, quantile
from tcamlab.testbed.results.plots import Plot
from tcamlab.testbed.runner.case import Case, Rate
from tcamlab.testbed.runner.experiment import Experiment, grid
from tcamlab.testbed.runner.lab import Lab
from tcamlab.testbed.traffic import datagrams

_RULE_LIFE_S = 3  # rules time out, at no cost, so that a run of any length fits the TCAM

# Mean, median and 99th percentile on `intel`, by flows a second, writes and proxy.
_PUBLISHED = {
    (200, False, False): (1.72, 0.67, None),
    (100, True, False): (3.32, None, None),
    (200, True, False): (8.33, 0.73, 192.0),
    (200, True, True): (0.199, None, 0.476),
}


class InboundCase(Case):
    """The settings of one row of `inbound-latency`."""

    profile: ProfileName = "intel"
    flows_per_s: Rate = 200
    writes: bool = False
    """Whether each packet-in is answered with a rule and a packet-out."""
    proxy: bool = False
    """Whether misses go through Mazu's proxy, and not the punt channel."""
    flows: Annotated[int, Field(ge=1, le=131_072)] = 12_000
    """How many flows to time. It takes many, as rare stalls of the bus set the mean."""
    control_delay_ms: Delay | None = 0.03
    """Virtual or dilated time: one way to the controller. The default is the paper's."""


async def measure(case: InboundCase, lab: Lab) -> Result:
    """Send one packet for each new flow, and time its arrival as a packet-in."""
    options = lab.options(
        case, topo="single:2", profile=case.profile, controller=None, proxy=case.proxy
    )
    time, tasks = asyncio.get_running_loop().time, Tasks()
    sent: list[float] = []
    delays: dict[int, float] = {}
    async with lab.network(options) as network, AsyncExitStack() as stack:
        switch = await network.client("s1")
        packets = await _through_proxy(network, switch, stack) if case.proxy else switch
        nic = network.nic("h1")

        def send(flow: int) -> None:
            frame = datagrams.stamped(datagrams.synthetic_headers(flow), flow)
            sent.append(time())
            nic.send(frame)

        async def answer(flow: int, frame: bytes) -> None:
            rule = program.rule(program.forward(2), ipv4_dst=datagrams.synthetic_address(flow))
            packets.packet_out(2, frame)
            try:
                await switch.write([Change(Op.INSERT, expiry.expiring(rule, _RULE_LIFE_S))])
            except RpcError:
                return  # a full TCAM or queue: the load on the bus is what matters here

        def punted(packet: p4r.PacketIn) -> None:
            now = time()
            if stamp := datagrams.read_stamp(packet.payload):
                delays[stamp[0]] = 1000 * (now - sent[stamp[0]])
                if case.writes:
                    tasks.spawn(answer(stamp[0], packet.payload))

        packets.on_packet = punted
        await datagrams.play(
            datagrams.evenly(case.flows_per_s, case.flows / case.flows_per_s), send
        )
        if len(delays) < len(sent):
            await datagrams.until_quiet(delays.__len__, 1)
        await tasks.close()
    values = list(delays.values())
    key = case.flows_per_s, case.writes, case.proxy
    published = next(
        (p for k, p in _PUBLISHED.items() if k == key and case.profile == "intel"), None
    )
    row = {
        "mean_ms": average(values),
        "median_ms": quantile(values, 0.5),
        "p99_ms": quantile(values, 0.99),
        "dropped": len(sent) - len(values),
        "sd_ms": pstdev(values) if values else None,
    }
    names = "published_mean_ms", "published_median_ms", "published_p99_ms"
    row.update(zip(names, published or (None, None, None), strict=True))
    samples = [{"at_s": sent[flow] - sent[0], "delay_ms": delay} for flow, delay in delays.items()]
    return Result(row, {"punts": samples})


async def _through_proxy(network: Network, switch: Client, stack: AsyncExitStack) -> Client:
    """Send s1's misses to the proxy, and return a client that is their primary there."""
    assert network.proxy is not None
    client = Client(network.proxy, network.topology.switches["s1"])
    stack.callback(client.close)
    await client.become_primary()
    await client.load_schema()
    port = network.plan.proxy_ports["s1"].number
    rules = program.settings(proxy_port=port), program.default(program.to_proxy(port))
    await switch.write(Change(Op.MODIFY, rule) for rule in rules)
    return client


def plots(run: Run) -> Iterator[Plot]:
    delays = run.series("punts", "delay_ms")
    yield Plot("cdf", "From a packet to its packet-in", "cdf", delays, "ms", log_x=True)
    timeline = run.series("punts", "at_s", "delay_ms", proxy=False)
    yield Plot("timeline", "The delay of each flow", "lines", timeline, "s", "ms", log_y=True)


EXPERIMENT = Experiment(
    "inbound-latency",
    __doc__,
    InboundCase,
    [
        *grid(profile=["intel"], flows_per_s=[100, 200], writes=[False, True], proxy=[False]),
        *grid(profile=["intel"], flows_per_s=[200], writes=[True], proxy=[True]),
    ],
    measure,
    plots,
    live_defaults={"flows": 1_500},
    calls=2,
)
