"""Carrying out a scenario's events: failures, repairs, host moves and controller restarts."""

import asyncio
from collections import Counter
from collections.abc import Iterable, Sequence

from tcamlab.controller.flows import Flow
from tcamlab.controller.routing import underlay
from tcamlab.core.clock.delay import sleep_until
from tcamlab.core.errors import TcamlabError
from tcamlab.testbed.network.network import Network
from tcamlab.testbed.scenario.flows import Flows, TimedFlow
from tcamlab.testbed.scenario.model import Event


async def play_events(events: Sequence[Event], network: Network, flows: Flows) -> None:
    """Carry out each event at its time, in order.

    A controller's downtime holds up nothing but its own next restart.
    """
    loop, restarting = asyncio.get_running_loop(), asyncio.Lock()

    async def restart(downtime_s: float) -> None:
        async with restarting:
            await network.restart_controller(downtime_s)

    restarts, before = [], _frames_per_link(network) if network.options.controller is None else None
    flows.update_reachability()
    for event in sorted(events, key=lambda each: each.at_s):
        await sleep_until(flows.start + event.at_s)
        nodes, up = event.nodes, event.do.endswith("-up")
        match event.do:
            case "link-up" if not nodes:
                for a, b, _ in sorted(network.failed_links):
                    await network.set_link(a.switch, b.switch, True)
            case "link-down" | "link-up":
                running = (f for f in flows.all if f.is_active(loop.time() - flows.start))
                crossings = (
                    Counter[tuple[str, ...]]()
                    if nodes
                    else _flows_per_link(network, running)
                    if before is None
                    else _frames_per_link(network) - before
                )
                near, far = nodes or _busiest(crossings, network, event.link)
                await network.set_link(near, far, up)
            case "switch-down" | "switch-up":
                await network.set_switch(nodes[0], up)
            case "move-host":
                await network.move_host(*nodes)
            case "restart-controller":
                restarts.append(loop.create_task(restart(event.downtime_s)))
        flows.update_reachability()
    await asyncio.gather(*restarts)


def _frames_per_link(network: Network) -> Counter[tuple[str, ...]]:
    """Count the frames carried so far between each pair of switches, on working links."""
    frames: Counter[tuple[str, ...]] = Counter()
    for a, b, _ in filter(network.is_up, network.topology.links):
        frames[tuple(sorted((a.switch, b.switch)))] += network.sent_by(a) + network.sent_by(b)
    return frames


def _flows_per_link(network: Network, flows: Iterable[TimedFlow]) -> Counter[tuple[str, ...]]:
    """Count the flows that cross each link, by following the controller's rules.

    Going by the rules makes the choice of a link to fail fair to any kind of routing.
    """
    view, hosts = network.controller.view, network.topology.hosts
    crossings: Counter[tuple[str, ...]] = Counter()
    for source, target in ((each.source, each.target) for each in flows):
        if hosts[target].ip in view.hosts:
            flow = Flow(hosts[source].ip, hosts[target].ip)
            for hop in underlay.walk(flow, hosts[source].port.switch, view, every_owner=True).hops:
                if far := view.peer(hop):
                    crossings[tuple(sorted((hop.switch, far.switch)))] += 1
    return crossings


def _busiest(crossings: Counter[tuple[str, ...]], network: Network, where: str) -> tuple[str, ...]:
    """Return the busiest link, preferring those `where` asks for: in the core, or at an edge."""
    edges = set(network.topology.edges())
    if not crossings:
        raise TcamlabError("link-down names no nodes, and no flow crosses any link at that time")
    return max(
        crossings, key=lambda link: (edges.isdisjoint(link) == (where == "core"), crossings[link])
    )
