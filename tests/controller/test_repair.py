"""Repairs: what goes first, what waits, and what never happens on the way."""

import asyncio

import pytest

from tcamlab.controller import App, InOrder, Install, Remove
from tcamlab.controller.commands import Update
from tcamlab.controller.mazu import consistent
from tcamlab.core.rules import Op
from tcamlab.testbed.topo.model import Topology
from tests.faults.watch import Watch
from tests.support import Hosts, now, nth_rule, profile_file, running, virtual

ROUTINGS = ["shortest", "tunnels", "fabric"]
GLACIAL = "".join(f"[{op}]\nmin_ms = 3000\n" for op in ("modify", "delete"))


def record(network):
    """Every change that reaches a data plane: its time, switch and itself."""
    changes = []
    for name, target in network.targets.items():
        target.on_applied = lambda done, name=name: changes.extend((now(), name, c) for c in done)
    return changes


@pytest.mark.parametrize("routing", ROUTINGS)
async def test_a_slow_switch_holds_up_no_other_repair(routing, tmp_path):
    slow = profile_file(tmp_path, GLACIAL + "[insert]\nmin_ms = 100\n")
    options = {"profiles": {"s1": slow}}
    async with running("leafspine:4,3", network=options, routing=routing) as network:
        hosts = Hosts(network)
        async with hosts.talking([p for p in hosts.pairs() if "h1" in p or "h2" not in p]):
            await asyncio.sleep(3)
            others = [("h3", "h4"), ("h4", "h3")]
            for spine in ("s5", "s6"):
                await network.set_link("s1", spine, False)
            await asyncio.sleep(0.02)
            assert not network.controller.is_idle
            for spine in ("s5", "s7"):
                await network.set_link("s3", spine, False)
            await asyncio.sleep(0.05)
            assert await hosts.unreachable(others, wait_s=0.02) == []


async def test_an_apps_slow_commands_hold_up_no_repair_and_it_is_not_asked_meanwhile():
    class Heavy(App):
        calls = 0

        def on_topology(self, net):
            self.calls += 1
            first = 500 * self.calls
            return [InOrder([[Install("s3", nth_rule(first + n, 5000))] for n in range(500)])]

    async with running("ring:4", app := Heavy(), repair_cost_ms=0) as network:
        hosts = Hosts(network)
        async with hosts.talking([("h1", "h2")], 0.01) as silences:
            for up in (False, True, False):
                await network.set_link("s1", "s2", up)
                await asyncio.sleep(0.1)
            assert app.calls == 2
            assert silences()["h1", "h2"] < 0.1  # its own commands take 0.6 s


async def test_an_update_writes_nothing_more_once_its_topology_has_gone():
    async with running("ring:3") as network:
        view = network.controller.view
        stages = InOrder([[Install("s1", nth_rule(n))] for n in range(100)])
        applying = asyncio.create_task(network.controller.apply([Update([stages], view.basis())]))
        await asyncio.sleep(0.01)
        await network.set_link("s2", "s3", False)
        await applying
        assert 0 < len(view.tables["s1"]) < 15


async def test_a_batch_that_was_planned_on_an_old_topology_is_followed_by_a_repair():
    class Counting(App):
        calls = 0

        def on_topology(self, net):
            self.calls += 1

    async with running("ring:3", app := Counting()) as network:
        worker = network.controller._workers[0]
        handle = worker.handle

        async def slow(batch):
            orders = await handle(batch)
            await asyncio.sleep(0.1)
            return orders

        worker.handle = slow
        Hosts(network).send("h1", "h2")
        await asyncio.sleep(0.01)
        await network.set_link("s1", "s2", False)
        await asyncio.sleep(0.05)
        calls = app.calls
        await network.settle()
        assert app.calls == calls + 1


@pytest.mark.parametrize("slow", ["s1", "s2", "s3", "s4", "s5"])
@pytest.mark.parametrize("routing", ROUTINGS)
async def test_no_packet_loops_while_a_ring_turns_round_and_back(routing, slow):
    options = {"profiles": {slow: "bcm-1.0"}}
    async with running("ring:6", profile="software", network=options, routing=routing) as network:
        watch = Watch(network)
        async with Hosts(network).talking():
            with watch.every_write():
                for up in (False, True):
                    await network.set_link("s3", "s4", up)
                    await network.settle(0.5)
        assert watch.violations == []


async def test_no_packet_loops_when_a_new_route_crosses_the_old_one_backward():
    topology = Topology()
    for _ in range(4):
        topology.add_switch()
    old, new = [("s1", "s2"), ("s3", "s4")], [("s1", "s3"), ("s2", "s4")]
    for link in (*old, *new, ("s2", "s3")):
        topology.add_link(*link)
    for edge in ("s1", "s4"):
        topology.add_host(edge)
    async with virtual("single:1", topology=topology) as network:
        for link in new:
            await network.set_link(*link, False)
        await network.announce_hosts()
        watch = Watch(network)
        async with Hosts(network).talking(gap_s=0.01) as silences:
            with watch.every_write():
                for link in (*old, *new):
                    await network.set_link(*link, link in new)
                await network.settle(0.5)
            assert watch.violations == []
            assert 0.01 < max(silences().values()) < 0.05


async def test_old_rules_outlast_the_packets_that_a_consistent_update_left_on_their_way():
    options = {"link_delay_ms": 100}
    async with running("linear:3", profile="software", network=options) as network:
        hosts, view = Hosts(network), network.controller.view
        await hosts.unreachable([("h1", "h3")])
        [old], version = view.tables["s3"], consistent.next_version(view, ["s1"])
        hosts.received.clear()
        handled = network.controller.stats()["handled"]
        hosts.send("h1", "h3")
        await asyncio.sleep(0.101)
        await network.controller.apply([consistent.one_shot([], [version], [Remove("s3", old)])])
        await asyncio.sleep(0.5)
        assert (len(hosts.received), len(view.tables["s3"])) == (1, 0)
        assert network.controller.stats()["handled"] == handled


@pytest.mark.parametrize("routing", ["shortest", "tunnels"])
async def test_live_flows_are_repaired_first_and_finished_ones_are_never_rewritten(routing):
    options = {"routing": routing, "timeouts": "static:60s", "profile": "bcm-1.0"}
    async with running("ring:3,8", **options) as network:
        hosts, live = Hosts(network), ("h8", "h16")
        await hosts.unreachable([(f"h{a}", f"h{b}") for a in range(1, 9) for b in range(9, 17)])
        async with hosts.talking([live], 0.01) as silences:
            changes = record(network)
            await network.set_link("s1", "s2", False)
            await network.settle(0.5)
            assert silences()[live] < 0.1
        at_ingress = [change.op for _, switch, change in changes if switch == "s1"]
        assert at_ingress == [Op.MODIFY] + [Op.DELETE] * 63
        assert await hosts.unreachable() == []


@pytest.mark.parametrize("routing", ROUTINGS)
async def test_moving_flows_back_waits_behind_new_flows_and_loses_nothing(routing):
    async with running("ring:4,8", routing=routing, timeouts="static:60s") as network:
        hosts = Hosts(network)
        pairs = [(f"h{a}", f"h{b}") for a in range(1, 8) for b in range(9, 17)]
        await network.set_link("s1", "s2", False)
        async with hosts.talking(pairs) as silences:
            await network.set_link("s1", "s2", True)
            for target in range(1, 8):
                await asyncio.sleep(0.015)
                assert await hosts.unreachable([("h8", f"h{target}")], wait_s=0.006) == []
            await network.settle(0.5)
            assert max(silences().values()) < 0.11
            carried = network.frames_carried
            await asyncio.sleep(1)
            assert network.frames_carried - carried == pytest.approx(2 * 10 * len(pairs), rel=0.02)
