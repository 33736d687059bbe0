"""Tables outside the TCAM, Tofino's slots, early acknowledgements, and classes of punts."""

import asyncio
from random import Random

import pytest
from finsy.proto import p4r

from tcamlab.core import frames
from tcamlab.core.errors import RpcError, TcamlabError
from tcamlab.core.model.cost import TcamModel, cheapest_order
from tcamlab.core.model.profile import load_profile
from tcamlab.core.model.slots import Slots
from tcamlab.core.rules import Action, Op
from tests.support import (
    bench,
    deletes,
    inserts,
    now,
    nth_frame,
    nth_rule,
    own_program,
    profile_file,
)

PIPELINE, SELECTOR = own_program("pipeline"), own_program("selector")


def routes(count):
    via = Action("OurIngress.via", (1,))
    return [PIPELINE.schema.rule("OurIngress.routes", {"hdr.ip.to": n}, via) for n in range(count)]


def hops(count):
    send = Action("OurIngress.send", (2,))
    return [PIPELINE.schema.rule("OurIngress.hops", {"meta.hop": n}, send) for n in range(count)]


@pytest.mark.parametrize(
    ("profile", "lpm_ms", "exact_ms"), [("bcm-1.3", 109, 109), ("tofino", 19.87, 2.136)]
)
async def test_lpm_and_exact_tables_cost_time_and_no_tcam(profile, lpm_ms, exact_ms):
    async with bench(profile, pipeline=PIPELINE, tcam_size=5) as switch:
        assert await switch.timed(inserts(routes(100))) == pytest.approx(lpm_ms)
        assert await switch.timed(inserts(hops(100))) == pytest.approx(exact_ms)
        assert (await switch.stats())["tables"] == {
            "OurIngress.acl": {"model": "tcam", "entries": 0},
            "OurIngress.routes": {"model": "lpm", "entries": 100},
            "OurIngress.hops": {"model": "exact", "entries": 100},
        }


async def test_a_profile_that_extends_nothing_keeps_its_meaning_and_gets_a_warning(tmp_path):
    router = own_program("router")
    async with bench(profile_file(tmp_path, "[insert]\nmin_ms = 5"), pipeline=router) as switch:
        rule = router.schema.rule("OurIngress.routes", {"hdr.ip.to": 1}, Action("OurIngress.ask"))
        assert await switch.timed(inserts([rule])) == 0
        [warning] = (await switch.stats())["warnings"]
        assert warning.startswith("no table is modelled")


async def test_a_group_costs_time_too():
    async with bench("bcm-1.0") as switch:
        request, start = switch.client.write_request(), now()
        group = {"multicast_group_entry": {"multicast_group_id": 1}}
        request.updates.add(type="INSERT", entity={"packet_replication_engine_entry": group})
        await switch.client.device.write(request)
        assert now() - start == pytest.approx(0.00312)


async def test_tables_that_the_tcam_cannot_hold_are_named_at_load(tmp_path):
    async with bench("intel", pipeline=PIPELINE, tcam_size=1000) as switch:
        [warning] = (await switch.stats())["warnings"]
        assert "24 entries more than the TCAM's 1,000 (OurIngress.acl 1,024)" in warning
    narrow = profile_file(tmp_path, "[tcam]\nentries = 5\nentry_bits = 44")
    with pytest.raises(RpcError, match=r"cannot hold tcam.* takes 7 entries, 2 more"):
        await bench(narrow).__aenter__()


async def test_tofino_takes_the_published_time_for_a_batch_and_far_longer_rule_by_rule():
    async with bench("tofino", control_delay_ms=0.15) as switch:
        rules = [nth_rule(n) for n in range(819)]
        assert await switch.timed(inserts(rules)) == pytest.approx(47.33, rel=0.05)
        assert sum([await switch.timed(deletes([rule])) for rule in rules]) > 800


def test_capacity_falls_with_the_width_of_the_key():
    tcam = TcamModel(load_profile("tofino"), widths={"a": 44, "b": 45, "tcam": 289})
    assert [tcam.capacity(name) for name in ("a", "b", "tcam")] == [147_456, 73_728, 21_065]
    tcam.apply(Op.INSERT, nth_rule(1))
    assert tcam.room("a") == 147_456 - 7


def test_slots_move_one_entry_for_each_priority_on_the_way():
    slots = Slots(1000)
    for rank in (30, 20, 10):
        for _ in range(50):
            slots.insert(rank)
    assert [slots.moves(rank) for rank in (5, 10, 15, 20, 30, 35)] == [0, 0, 1, 1, 2, 3]
    slots.delete(30)
    assert [slots.moves(rank) for rank in (20, 25, 30, 35)] == [1, 1, 0, 1]
    orders = [
        cheapest_order(load_profile(name)) for name in ("tofino", "bcm-1.0", "intel", "ideal")
    ]
    assert orders == [-1, -1, 1, 0]


def test_slots_are_never_lost_or_made():
    rng, slots, held = Random(1), Slots(20), []
    for _ in range(2000):
        if len(held) < 20 and rng.random() < 0.6:
            slots.insert(rank := rng.randrange(8))
            held.append(rank)
        elif held:
            slots.delete(held.pop(rng.randrange(len(held))))
        assert sum(slots._gaps) + sum(run.holes for run in slots._runs) == 20 - len(held)


@pytest.mark.parametrize(("profile", "bound_s"), [("hp-5406zl", 0.25), ("pica8-p3290", 0.4)])
async def test_the_data_plane_trails_within_its_bound(profile, bound_s):
    async with bench(profile) as switch:
        landed, rules = [], [nth_rule(n) for n in range(50)]
        switch.network.targets["s1"].on_applied = landed.extend
        await switch.client.write(inserts(rules))
        assert len(landed) < 25
        assert len(await switch.client.read(usage=True)) == 50
        await switch.client.write(deletes(rules[:10]))
        await asyncio.sleep(bound_s)
        assert ([c.rule for c in landed if c.op is Op.INSERT] == rules) == (profile == "hp-5406zl")
        for number in range(50):
            switch.send(nth_frame(number))
        await asyncio.sleep(0.01)
        assert len(switch.forwarded) == 40


async def test_a_data_plane_can_fall_behind_with_every_rule(tmp_path):
    async with bench(profile_file(tmp_path, "[data_plane]\nper_rule_ms = 3")) as switch:
        landed, start = [], now()
        switch.network.targets["s1"].on_applied = lambda changes: landed.append(now() - start)
        await switch.client.write(inserts(map(nth_rule, range(100))))
        await asyncio.sleep(1)
        assert landed[-1] == pytest.approx(0.3)


@pytest.mark.parametrize("has_class", [False, True])
async def test_arp_survives_a_flood_of_misses_only_in_a_class_of_its_own(tmp_path, has_class):
    text = 'extends = "bcm-1.3"\n' + "[punt.classes.arp]\npackets_per_s = 100" * has_class
    async with bench(profile_file(tmp_path, text)) as switch:
        for turn in range(100):
            for number in range(100):
                switch.send(nth_frame(number))
            if turn >= 50:
                switch.send(frames.arp_request("00:00:00:00:00:01", "10.0.0.1", "10.0.0.2"))
            await asyncio.sleep(0.01)
        await asyncio.sleep(2)
        arps = sum(packet.payload[12:14] == b"\x08\x06" for _, packet in switch.punts)
        assert arps == 50 if has_class else arps < 15


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("[punt.classes.bgp]\nqueue = 1", "class bgp needs an ether_type"),
        ("[punt.classes.arp]\nqueues = 1", "unknown key 'punt.classes.arp.queues'"),
        ("[punt.classes.arp]\n[punt.classes.b]\nether_type = 0x806", "two classes have"),
        ('[data_plane]\norder = "random"', "'kept' or 'any'"),
        ("[write]\nrequest_ms = -1", "write.request_ms should be greater"),
    ],
)
def test_the_new_keys_are_checked(tmp_path, text, said):
    with pytest.raises(TcamlabError, match=said):
        load_profile(profile_file(tmp_path, text))


async def test_digests_are_limited_counted_and_gathered(tmp_path):
    text = 'extends = "tofino"\n[punt]\nburst = 30\nqueue = 10'
    async with bench(profile_file(tmp_path, text), pipeline=SELECTOR) as switch:
        lists, client = [], switch.client
        client.on_digest = lambda message: lists.append((now(), len(message.digest.data)))
        request = client.write_request()
        entry = p4r.DigestEntry(digest_id=SELECTOR.p4info.digests[0].preamble.id, config={})
        request.updates.add(type="INSERT", entity={"digest_entry": entry})
        await client.device.write(request)
        start = now()
        for flow in range(100):
            switch.send(bytes([100]) + flow.to_bytes(2) + bytes(57))
        await asyncio.sleep(0.1)
        stats = await switch.stats()
        assert stats["punts"] == 200 - stats["drops"]["punt_queue"] == pytest.approx(40, abs=1)
        assert stats["digests"] == sum(count for _, count in lists) == 20
        assert lists[0][0] - start == pytest.approx(0.0003 + 0.0005, abs=1e-6)
        assert lists[0][1] > 15
