"""The reactive controller, on the virtual clock."""

import asyncio

import pytest

from tcamlab.controller.flows import Flow
from tcamlab.core import frames
from tests.support import Hosts, now, virtual


@pytest.mark.parametrize("topo", ["single:3", "linear:4", "ring:5", "leafspine:3,2", "fattree:4"])
async def test_every_pair_communicates_and_then_needs_no_controller(topo):
    async with virtual(topo) as network:
        hosts = Hosts(network)
        await network.announce_hosts()
        assert await hosts.unreachable() == []
        handled = network.controller.stats()["handled"]
        assert await hosts.unreachable() == []
        assert network.controller.stats()["handled"] == handled
        assert await network.drops.total() == {}


async def test_routes_are_shortest_and_spread_over_equal_paths():
    async with virtual("fattree:4") as network:
        await network.announce_hosts()
        await Hosts(network).unreachable()
        view = network.controller.view
        lengths = [len(view.flows.switches(Flow("10.0.0.1", f"10.0.0.{n}"))) for n in (2, 3, 16)]
        assert lengths == [1, 3, 5]
        assert all(len(view.tables[f"s{core}"]) > 30 for core in range(17, 21))


async def test_arp_is_passed_on_once_and_then_answered_by_the_controller():
    async with virtual("ring:4") as network:
        heard = {name: [] for name in network.topology.hosts}
        for name, frames_heard in heard.items():
            network.nic(name).listen(lambda frame, _, to=frames_heard: to.append(frame))
        for asker in ("h1", "h2"):
            host = network.topology.hosts[asker]
            network.nic(asker).send(frames.arp_request(host.mac, host.ip, "10.0.0.3"))
            await asyncio.sleep(1)
            reply = frames.parse_arp(heard[asker][-1], frames.parse(heard[asker][-1]))
            assert reply[:3] == (frames.ARP_REPLY, "00:00:00:00:00:03", "10.0.0.3")
        # h3 is also asked whether it still has that MAC address.
        assert (len(heard["h3"]), len(heard["h4"])) == (2, 1)


async def test_the_first_packet_waits_for_the_slowest_switch_of_its_path():
    slow = {"profiles": {"s2": "bcm-1.0"}}
    async with virtual("linear:3", "software", slow, timeouts="static:5s") as network:
        hosts = Hosts(network)
        await network.announce_hosts()
        delays = []
        for _ in range(2):
            start = now()
            hosts.send("h1", "h3")
            await asyncio.sleep(1)
            delays.append(hosts.received[-1][2] - start)
        assert delays[0] > 0.00312 > 10 * delays[1]
        assert network.controller.stats()["switches"]["s2"]["packet_ins"] == 1  # h2's announcement


async def test_flows_move_off_a_failed_link_without_a_miss_and_come_back():
    async with virtual("ring:4") as network:
        hosts = Hosts(network)
        await network.announce_hosts()
        async with hosts.talking():
            controller, flow = network.controller, Flow("10.0.0.1", "10.0.0.2")
            handled = controller.stats()["handled"]
            for up, switches in ((False, 4), (True, 2)):
                await network.set_link("s1", "s2", up)
                await network.settle()
                assert len(controller.view.flows.switches(flow)) == switches
                assert await hosts.unreachable() == []
            assert controller.stats()["handled"] == handled


async def test_a_split_network_keeps_what_it_can_and_heals():
    async with virtual("linear:3") as network:
        hosts = Hosts(network)
        await network.announce_hosts()
        await hosts.unreachable()
        await network.set_link("s2", "s3", False)
        await network.settle()
        assert await hosts.unreachable() == [pair for pair in hosts.pairs() if "h3" in pair]
        await network.set_link("s2", "s3", True)
        await network.settle()
        assert await hosts.unreachable() == []


async def test_a_dead_switch_is_routed_round_and_reprogrammed_on_its_return():
    async with virtual("ring:4") as network:
        hosts = Hosts(network)
        await network.announce_hosts()
        await hosts.unreachable()
        await network.set_switch("s2", False)
        await network.settle()
        assert await hosts.unreachable() == [pair for pair in hosts.pairs() if "h2" in pair]
        await network.set_switch("s2", True)
        await network.settle(1)
        assert await hosts.unreachable() == []


async def test_a_host_that_moves_is_followed():
    async with virtual("ring:4", network={"spare_ports": 1}) as network:
        hosts = Hosts(network)
        await network.announce_hosts()
        await hosts.unreachable()
        await network.move_host("h1", "s3")
        await network.settle()
        assert await hosts.unreachable() == []


async def test_a_restarted_controller_disturbs_nothing_and_still_repairs():
    async with virtual("ring:4") as network:
        hosts = Hosts(network)
        await network.announce_hosts()
        await hosts.unreachable()
        written = [stats["writes_applied"] for stats in (await network.stats()).values()]
        await network.restart_controller(downtime_s=1)
        await network.settle(0.5)
        assert [stats["writes_applied"] for stats in (await network.stats()).values()] == written
        await network.set_link("s1", "s2", False)
        await network.settle()
        assert await hosts.unreachable() == []
