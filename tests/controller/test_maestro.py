import asyncio
import logging

import pytest

from tcamlab.controller import App, Install, forward, rule
from tcamlab.controller.maestro.batching import AdaptiveBatching
from tcamlab.core import frames
from tests.support import Hosts, now, rows_of, virtual


def test_round_robin_is_fair_and_quick_where_the_others_are_not():
    fair, partitioned, queue = rows_of(
        "fairness",
        dispatch=["round-robin", "static-partition", "first-come"],
        weighted=False,
        switches=20,
        workers=2,
        request_cost_ms=0.2,
        duration_s=1,
    )
    assert fair["max_deviation"] < 0.01 < 0.2 < partitioned["max_deviation"]
    assert fair["probe_delay_ms"] < 9 < queue["probe_delay_ms"] / 10
    assert fair["queued"] <= 20 * 512
    assert fair["overflow"] > 0


@pytest.mark.parametrize("dispatch", ["round-robin", "shared-queue"])
def test_weights_set_the_shares(dispatch):
    [row] = rows_of(
        "fairness", dispatch=dispatch, weighted=True, switches=9, rates="uniform", workers=1
    )
    assert row["max_deviation"] < 0.01


def test_adaptive_batching_keeps_up_with_the_best_fixed_size():
    one, large, adaptive = rows_of(
        "batching", load=2, batch=[1, 500, "adaptive"], steps=False, duration_s=0.2
    )
    assert one["requests_per_s"] < 0.9 * large["requests_per_s"] < adaptive["requests_per_s"]
    assert adaptive["probe_delay_ms"] < large["probe_delay_ms"]


def test_the_threshold_climbs_to_the_delay_bound_and_falls_with_the_load():
    batching = AdaptiveBatching(0.003)
    for _ in range(200):
        batching.finished(batching.threshold, 0.001 + batching.threshold * 1e-5)
    assert 150 <= batching.threshold <= 210
    for _ in range(30):
        batching.finished(3, 0.001)
    assert batching.threshold == 10


class Slow(App):
    def on_packets(self, packets, net):
        for packet in packets:
            if packet.frame.endswith(b"bad"):
                raise ValueError("no good")
            yield Install(
                packet.switch,
                rule(forward(1), ipv4_dst=packet.headers.ipv4_dst, l4_src=len(packet.frame)),
            )


async def test_a_batch_is_one_write_a_switch_and_a_slow_switch_or_bad_packet_holds_up_nothing(
    caplog,
):
    network = virtual(
        "linear:2",
        "ideal",
        {"profiles": {"s2": "bcm-1.0"}},
        batch_size=100,
        batch_cost_ms=5,
        own_apps=[Slow()],
    )
    async with network:
        hosts = Hosts(network)
        with caplog.at_level(logging.ERROR):
            for size in range(40):
                hosts.send("h1", "h2", bytes(size))
                hosts.send("h2", "h1", bytes(size))
            hosts.send("h1", "h2", b"bad")
            await asyncio.sleep(0.02)
        entries = [each["entries"] for each in (await network.stats()).values()]
        assert entries[0] == 40 > entries[1]
        assert network.controller.stats()["switches"]["s1"]["writes"] == 1
        assert "Slow failed on a packet from s1 port 1" in caplog.text


async def test_a_link_failure_does_not_wait_behind_packet_ins():
    async with virtual("ring:3", "software", request_cost_ms=5) as network:
        hosts = Hosts(network)
        await network.announce_hosts()
        await hosts.unreachable([("h1", "h2")])
        for _ in range(300):
            network.nic("h3").send(frames.arp_request("02:00:00:00:00:09", "0.0.0.0", "10.0.0.1"))
        await asyncio.sleep(0.01)
        await network.set_link("s1", "s2", False)
        start = now()
        await asyncio.sleep(0.005)
        hosts.send("h1", "h2")
        await asyncio.sleep(0.001)
        assert hosts.received[-1][2] > start
        assert network.controller.stats()["queued"] > 200


async def test_the_learning_switch_works_in_a_ring():
    async with virtual("ring:4", apps=["learning"]) as network:
        hosts = Hosts(network)
        for _ in range(2):
            assert await hosts.unreachable() == []
        handled = network.controller.stats()["handled"]
        await hosts.unreachable()
        assert network.controller.stats()["handled"] == handled
        await network.set_link("s1", "s2", False)
        await network.settle()
        assert await hosts.unreachable() == []


def test_only_a_design_that_shares_switches_scales_past_their_number():
    designs = ["round-robin", "static-partition"]
    shared, owned = rows_of("scaling", switches=4, dispatch=designs, workers=7)
    assert (round(shared["busy_workers"]), round(owned["busy_workers"])) == (7, 4)
