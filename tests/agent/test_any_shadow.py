"""The software layer under programs that meet no contract: in place, and by a patch."""

import asyncio
from collections import Counter
from random import Random

import pytest

from tcamlab.core.clock.live_loop import run_live
from tcamlab.core.clock.virtual_loop import run_virtual
from tcamlab.core.errors import RpcError
from tcamlab.core.rules import Action, Change, Match, Op, Rule
from tests.agent.text_session import session
from tests.support import bench, inserts, live, now, nth_frame, own_program, profile_file, until

PIPELINE = own_program("pipeline")
BASE = 0xAC100000


def route(number, length=32, hop=1):
    mask = ~0 << 32 - length & 0xFFFFFFFF
    match = Match(BASE + number & mask, mask)
    return Rule("OurIngress.routes", match, 0, Action("OurIngress.via", (hop,)))


def hop(number, port=2):
    return Rule("OurIngress.hops", Match(number, 255), 0, Action("OurIngress.send", (port,)))


def random_rule(rng, priority):
    mask = rng.getrandbits(4) | 0xFFFFFFF0
    tag = Action("OurIngress.tag", (priority % 256,))
    return rng.choice(
        [
            Rule("OurIngress.acl", Match(BASE + rng.getrandbits(4) & mask, mask), priority, tag),
            route(rng.getrandbits(4), rng.randint(27, 32), rng.randint(1, 4)),
            hop(rng.choice((1, 2, 3, 4, 9)), rng.choice((2, 2, 2, 3))),
        ]
    )


async def forwarded(seed, rounds, pace_s, counts=None, **options):
    """What reaches h2 after each of some random Writes, and the switch's statistics.

    In real time, `counts` says how many frames to wait for after each Write.
    """
    rng, present = Random(seed), {}
    async with bench(pipeline=PIPELINE, **options) as switch:
        for step in range(rounds):
            rule = random_rule(rng, 1 + step)
            if present and rng.random() < 0.25:
                change = Change(Op.DELETE, present.pop(rng.choice(list(present))))
            else:
                change = Change(Op.MODIFY if rule.key in present else Op.INSERT, rule)
                present[rule.key] = rule
            await switch.client.write([change])
            for number in range(16):
                switch.send(nth_frame(number, bytes([step]) * 20))
            await asyncio.sleep(pace_s)
            if counts:
                due = sum(counts[earlier] for earlier in range(step + 1))
                await until(lambda due=due: len(switch.forwarded) >= due)
        seen = sorted(frame for _, frame in switch.forwarded)
        return seen, await switch.stats()


@pytest.mark.parametrize("named", [(), ("acl", "routes", "hops"), ("routes",)])
@pytest.mark.parametrize("seed", range(4))
async def test_it_forwards_as_without_under_random_writes_and_a_tiny_tcam(seed, named):
    plain, _ = await forwarded(seed, 80, 0.2)
    options = {"profile": "bcm-1.3", "shadow": True, "tcam_tables": named}
    size = 4 if "acl" in named or not named else 40
    shadowed, stats = await forwarded(seed, 80, 0.2, tcam_size=size, **options)
    assert shadowed == plain
    assert len(plain) > 300
    assert stats["peak_entries"] <= size
    assert stats["shadow"]["promotions"] > 3
    assert stats["shadow"]["software_packets"] > 50


@pytest.mark.mininet
@pytest.mark.bmv2
def test_a_patch_does_the_same_on_bmv2():
    on_engine, _ = run_virtual(forwarded(1, 40, 0.04))
    counts = Counter(frame[-1] for frame in on_engine)
    options = {"counts": counts, "mode": live("bmv2"), "control_delay_ms": None}
    plain, _ = run_live(forwarded(1, 40, 0.04, **options))
    options |= {"shadow": True, "tcam_size": 6, "tcam_tables": ("acl", "routes", "hops")}
    shadowed, stats = run_live(forwarded(1, 40, 0.04, **options))
    assert shadowed == plain
    assert len(plain) > 100
    assert stats["shadow"]["promotions"] > 0


@pytest.mark.mininet
async def test_a_packet_that_hits_every_table_stays_out_of_software(target):
    options = {"mode": live(target), "tcam_tables": ("routes", "hops")}
    async with bench(pipeline=PIPELINE, shadow=True, **options) as switch:
        await switch.client.write(inserts([route(1), hop(1), hop(9)]))
        while (await switch.stats())["shadow"]["promotions"] < 3:
            await asyncio.sleep(0.02)
        for number in (1, 1, 2):
            switch.send(nth_frame(number))
        await until(lambda: len(switch.forwarded) == 3)
        assert (await switch.stats())["shadow"]["software_packets"] == 1


async def test_a_miss_pays_the_layers_latency_and_budget_and_a_hit_does_not(tmp_path):
    limits = "[software]\nlatency_ms = 5\npackets_per_s = 525\n[insert]\nmin_ms = 50"
    options = {"shadow": True, "tcam_tables": ("routes", "hops")}
    async with bench(profile_file(tmp_path, limits), pipeline=PIPELINE, **options) as switch:
        assert await switch.timed(inserts([route(1), hop(1)])) < 1
        start = now()
        for _ in range(30):
            switch.send(nth_frame(1))
        await asyncio.sleep(1)
        assert [at - start for at, _ in switch.forwarded] == pytest.approx([0.005] * 10, abs=1e-6)
        assert (await switch.stats())["drops"] == {"software_budget": 20}
        start = now()
        switch.send(nth_frame(1))
        await until(lambda: len(switch.forwarded) == 11)
        assert switch.forwarded[-1][0] == pytest.approx(start, abs=1e-6)


@pytest.mark.live
@pytest.mark.parametrize(
    ("name", "reason"), [("features", "its ingress"), ("queues", "uses queues")]
)
async def test_bmv2_points_to_the_engine_where_a_patch_would_be_unsound(target, name, reason):
    if target == "bmv2":
        with pytest.raises(RpcError, match=f"{reason}; --target embedded can run it"):
            await session(target, pipeline=own_program(name), shadow=True).__aenter__()
        return
    async with session(target, pipeline=own_program(name), shadow=True) as s:
        assert (await s.device.stats())["shadow"]["rules"] == 0
