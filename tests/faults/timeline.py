"""Running one case of the fault test."""

import asyncio
from random import Random
from unittest.mock import patch

import networkx as nx

from tcamlab.agent.targets.embedded import EmbeddedTarget
from tcamlab.controller import DROP, App, Install, rule
from tcamlab.core.errors import Code, RpcError
from tests.faults.watch import Watch
from tests.support import Hosts, in_switches, running

SETTLES_WITHIN_S = 5
"""From the last event and the last fault, and more where each stage waits out a data plane."""
BLOCKED = ("h1", "h3")
BLOCK = rule(DROP, priority=5000, ether_type=0x0800, ipv4_src="10.0.0.1", ipv4_dst="10.0.0.3")


class Bystander(App):
    def on_topology(self, net):
        return [Install("s1", BLOCK)] if net.is_connected("s1") else []


class FlakyTargets:
    """Now and then a target is slow, fails, or fails after doing as it was told."""

    def __init__(self, chance, rng):
        self.chance, self._rng = chance, rng

    def patch(self):
        apply, usage = EmbeddedTarget.apply, EmbeddedTarget.usage

        async def flaky_apply(target, changes):
            return [(await self._call(apply, target, [change]))[0] for change in changes]

        async def flaky_usage(target, rules):
            [first, *_] = found = await self._call(usage, target, rules)
            if isinstance(first, RpcError):
                raise first
            return found

        return patch.multiple(EmbeddedTarget, apply=flaky_apply, usage=flaky_usage)

    async def _call(self, method, target, items):
        is_faulty = self._rng.random() < self.chance
        fault = self._rng.choice(["slow", "before", "after"]) if is_faulty else None
        result = None if fault == "before" else await method(target, items)
        if fault == "slow":
            await asyncio.sleep(0.05)
        is_failed = fault in ("before", "after")
        return [RpcError(Code.INTERNAL, "a fault of the test's")] if is_failed else result


async def happen(network, event):
    topology, rng = network.topology, Random(event.seed)
    if event.kind == "link":
        a, b, _ = link = rng.choice([*topology.links, *sorted(network.failed_links) * 4])
        await network.set_link(a.switch, b.switch, link in network.failed_links)
    elif event.kind == "switch":
        name = rng.choice([*topology.switches, *sorted(network.failed_switches) * 6])
        await network.set_switch(name, name in network.failed_switches)
    elif event.kind == "move":
        hosts = [name for name in topology.hosts if name != BLOCKED[0]]
        await network.move_host(rng.choice(hosts), rng.choice(list(network.plan.spare_ports)))
    else:
        await network.restart_controller(rng.choice([0, 0.3]))


async def chatter(hosts, rng):
    """Some flows never pause, so a stale rule of theirs cannot hide by expiring."""
    steady = rng.sample(hosts.pairs(), 10)
    while True:
        for pair in steady:
            hosts.send(*pair, b"again")
            await asyncio.sleep(0.008)
        hosts.send(*rng.choice(hosts.pairs()), b"now and then")


def connected_pairs(network, hosts):
    graph = network.topology.as_networkx(filter(network.is_up, network.topology.links))
    graph.remove_nodes_from(network.failed_switches)
    at = {name: host.port.switch for name, host in network.topology.hosts.items()}
    return [
        (a, b)
        for a, b in hosts.pairs()
        if at[a] in graph and at[b] in graph and nx.has_path(graph, at[a], at[b])
    ]


async def check(case):
    options = {"spare_ports": 8, "seed": case.seed, **case.network}
    async with running(
        case.topo,
        Bystander(),
        profile=case.profile,
        network=options,
        mazu=case.mazu,
        **case.controller,
    ) as network:
        hosts, watch = Hosts(network), Watch(network, [("s1", BLOCK)])
        trail_s = (
            max(each.profile.data_plane.lag_ms for each in network.plan.switches.values()) / 1000
        )
        targets = FlakyTargets(case.fault_chance, Random(case.seed))
        with watch.every_write(), targets.patch():
            await hosts.unreachable(wait_s=0.1)
            talking = asyncio.create_task(chatter(hosts, Random(case.seed)))
            try:
                for event in case.events:
                    await asyncio.sleep(event.after_s)
                    await happen(network, event)
                    watch.check()
                    assert not watch.violations, watch.violations[0]
                targets.chance = 0
                await asyncio.sleep(1)
                for name in network.topology.hosts:  # as ARP would, sooner or later
                    network.announce(name)
                await asyncio.sleep(SETTLES_WITHIN_S - 2 + 3 * trail_s)
                connected = connected_pairs(network, hosts)
                lost = await hosts.unreachable(connected, wait_s=1 + 3 * trail_s, gap_s=0.02)
            finally:
                talking.cancel()
        assert not watch.violations, watch.violations[0]
        assert lost == ([BLOCKED] if BLOCKED in connected else []), f"{lost} cannot communicate"
        await network.settle(0.5)
        carried = network.frames_carried
        await asyncio.sleep(0.1)
        assert network.frames_carried == carried, "a packet is going round"
        for _ in range(5):  # a rule may expire between the two looks
            real, believed = await in_switches(network)
            if real == believed:
                break
        assert real == believed, "the controller's view is wrong"
        assert network.controller.stats()["app_errors"] == {}
