"""Hosts that move, and hosts that go."""

import asyncio

import pytest

from tcamlab.core import frames
from tests.support import Hosts, running


@pytest.mark.parametrize("first_packet", ["announcement", "unicast"])
async def test_the_learning_switch_follows_a_host_whose_traffic_never_stops(first_packet):
    async with running("linear:3", network={"spare_ports": 1}, apps=["learning"]) as network:
        hosts = Hosts(network)
        for _ in range(2):
            await hosts.unreachable(wait_s=0.1)
        if first_packet == "unicast":
            network.announce = lambda name: hosts.send(name, "h3")
        await network.move_host("h1", "s2")
        await asyncio.sleep(0.1)
        assert await hosts.unreachable(wait_s=0.1) == []
        assert (await network.drops.total())["failed_link"] == 0


def visit(network, number):
    mac, ip = (
        f"02:00:00:00:{number >> 8:02x}:{number & 255:02x}",
        f"10.7.{number >> 8}.{number & 255}",
    )
    network.nic("h1").send(frames.arp_request(mac, ip, ip))
    return ip


@pytest.mark.parametrize("routing", ["shortest", "fabric"])
async def test_hosts_that_have_gone_age_out_and_quiet_ones_stay(routing):
    async with running("linear:2", routing=routing) as network:
        view = network.controller.view
        at_first = dict(view.hosts), len(view.shared)
        for number in range(50):
            visit(network, number)
        await asyncio.sleep(60)
        assert len(view.hosts) == 52
        await asyncio.sleep(3600)
        assert view.hosts == at_first[0]
        assert len(view.hosts_by_mac) == 2
        assert len(view.shared) <= at_first[1] + 2
        assert await Hosts(network).unreachable() == []


async def test_a_host_with_traffic_is_never_asked_whether_it_is_there():
    async with running("linear:2") as network:
        hosts = Hosts(network)
        await hosts.unreachable()
        handled = network.controller.stats()["handled"]
        for _ in range(500):
            assert await hosts.unreachable(wait_s=1) == []
        assert network.controller.stats()["handled"] <= handled + 20


async def test_a_fabric_edge_with_no_number_left_takes_an_idle_hosts():
    async with running("linear:2", routing="fabric", host_bits=4) as network:
        hosts = Hosts(network)
        await hosts.unreachable(wait_s=0.01)
        for number in range(100):
            ip = visit(network, number)
            await hosts.unreachable(wait_s=0.01)
        hosts.received.clear()
        network.nic("h2").send(
            frames.udp_headers("10.0.0.2", ip, 0, source_mac="00:00:00:00:00:02")
        )
        await asyncio.sleep(0.1)
        assert [name for name, *_ in hosts.received] == ["h1"]
        assert await hosts.unreachable() == []
        assert network.controller.stats()["app_errors"] == {}
