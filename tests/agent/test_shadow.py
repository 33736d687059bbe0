"""The software layer must forward as a linear scan of the acknowledged rules would, always."""

import asyncio
from random import Random

import pytest

from tcamlab.agent.shadow.placement import Placement
from tcamlab.core import program
from tcamlab.core.errors import Code, WriteError
from tcamlab.core.ports import CPU_PORT
from tcamlab.core.rules import Action, Change, Op, expiry
from tcamlab.testbed.traffic import classbench
from tests.support import (
    bench,
    deletes,
    inserts,
    nth_frame,
    nth_rule,
    own_program,
    profile_file,
    rows_of,
    shared_data,
    until,
)

PORTS = 5


def tangled_rules(rng, count=60):
    """Few bits and many wildcards, so that chains of dependencies are long."""
    rules = []
    for priority in rng.sample(range(1, 1000), count):
        masks = rng.getrandbits(4), rng.getrandbits(4)
        match = {
            "ipv4_src": (rng.getrandbits(4), masks[0]),
            "ipv4_dst": (rng.getrandbits(4), masks[1]),
        }
        action = rng.choice([program.DROP, *map(program.forward, range(2, PORTS + 1))])
        rules.append(program.rule(action, priority=priority, **match))
    return rules


def scan(rules, key):
    hit = max((r for r in rules if r.match.matches(key)), key=lambda r: r.priority, default=None)
    return hit.action if hit else program.PUNT


async def exercise(rules, rng, profile, tcam_size, steps=60):
    """Random writes and traffic. After every TCAM operation, packets go through both engines."""
    async with bench(profile, shadow=True, tcam_size=tcam_size, topo=f"single:{PORTS}") as switch:
        network = switch.network
        hardware = network.targets["s1"]
        software = network.agents["s1"]._loaded.store.software.target
        packets = [classbench.packet_for(rule.match, rng) for rule in rules for _ in range(2)]
        table, in_flight, wrong, operations = {}, [], [], []

        def fate(frame):
            for engine in (hardware.engine, software.engine):
                ports = [port for port, _ in engine.process(1, frame, 0)]
                if ports != [CPU_PORT]:
                    return program.forward(ports[0]) if ports else program.DROP
            return program.PUNT

        def check(changes=()):
            operations.extend(changes)
            near = [p for p in packets if any(c.rule.match.matches(p[0]) for c in changes)]
            for key, frame in [*near[:20], *rng.sample(packets, 10)]:
                allowed = [scan(each.values(), key) for each in (table, *in_flight)]
                if fate(frame) not in allowed:
                    wrong.append((len(operations), frame.hex()))

        hardware.on_applied = check
        for _ in range(steps):
            after, changes = dict(table), []
            for rule in rng.sample(rules, rng.choice([1, 1, 3, len(rules) // 6])):
                op = rng.choice([Op.MODIFY, Op.DELETE]) if rule.key in after else Op.INSERT
                rule = (
                    rule._replace(action=program.forward(rng.randint(2, PORTS)))
                    if op is Op.MODIFY
                    else rule
                )
                changes.append(Change(op, rule))
                after = {**after, rule.key: rule}
                if op is Op.DELETE:
                    del after[rule.key]
                in_flight.append(after)
            await switch.client.write(changes)
            table.clear()
            table.update(after)
            in_flight.clear()
            check(changes)
            for _, frame in rng.choices(rng.sample(packets, 5), k=40):
                switch.send(frame)
            await asyncio.sleep(rng.choice([0.001, 0.02, 0.7]))
        stats = await switch.stats()
        assert {entry.rule for entry in await switch.client.read()} == set(table.values())
        assert stats["peak_entries"] <= tcam_size
        return wrong, stats["shadow"]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
async def test_no_packet_is_ever_forwarded_wrongly(seed):
    rng, profile = Random(seed), ["shadowswitch-hw", "bcm-1.0", "intel"][seed % 3]
    wrong, moves = await exercise(tangled_rules(rng), rng, profile, tcam_size=[12, 100][seed % 2])
    assert wrong == []
    assert min(moves["promotions"], moves["demotions"]) > 10


@pytest.mark.slow
@pytest.mark.parametrize("name", ["acl1_1k", "fw1_1k", "ipc1_1k", "acl1_10k"])
async def test_nor_with_classbench_rule_sets(name):
    rng, rules = Random(name), classbench.read_rules(shared_data(f"rules/{name}"), PORTS)
    # The last rules are the wide ones, which others depend on.
    chosen = {r.key: r for r in [*rng.sample(rules, 200), *rng.sample(rules[-300:], 100)]}
    wrong, moves = await exercise(list(chosen.values()), rng, "shadowswitch-hw", 40, steps=30)
    assert wrong == []
    assert moves["promotions"] > 40


@pytest.mark.parametrize(
    ("method", "broken"),
    [
        ("exposed_by", lambda self, new: []),
        ("needs", lambda self, rule: []),
        ("with_dependents", lambda self, rules: list(rules)),
    ],
)
async def test_that_check_fails_without_dependency_handling(monkeypatch, method, broken):
    monkeypatch.setattr(Placement, method, broken)
    rng = Random(1)
    wrong, _ = await exercise(tangled_rules(rng), rng, "shadowswitch-hw", 100, steps=30)
    assert wrong


async def in_tcam(switch):
    return (await switch.stats())["shadow"]["in_tcam"]


async def test_a_burst_returns_at_once_and_is_promoted_in_the_cheapest_order():
    burst = inserts(nth_rule(n, priority=n + 1) for n in range(200))
    async with bench("bcm-1.0") as plain:
        slow = await plain.timed(burst)
    async with bench("bcm-1.0", shadow=True) as switch:
        assert await switch.timed(burst) < slow / 100
        switch.send(nth_frame(0))
        await asyncio.sleep(0.005)
        assert (len(switch.forwarded), switch.punts) == (1, [])
        await asyncio.sleep(1)  # rising order would take 3.5 s
        assert await in_tcam(switch) == 200


async def test_a_foreground_write_waits_for_one_background_operation_at_most():
    async with bench("shadowswitch-hw", shadow=True) as switch:
        await switch.client.write(inserts(nth_rule(n) for n in range(500)))
        await asyncio.sleep(0.5)
        took = await switch.timed(deletes(nth_rule(n) for n in range(10)))
        assert 10 * 0.44 < took <= 4.4 + 10 * (0.44 + 0.05) + 0.01
        assert await in_tcam(switch) < 490


@pytest.mark.parametrize(("packets_per_s", "direct"), [(50, 0), (500, 1)])
async def test_busy_rules_stay_in_the_tcam_and_the_new_one_joins_them(
    tmp_path, packets_per_s, direct
):
    profile = profile_file(tmp_path, 'extends = "shadowswitch-hw"\nsoftware.packets_per_s = 200')
    async with bench(profile, shadow=True) as switch:
        await switch.client.write(inserts([nth_rule(1)]))
        await asyncio.sleep(0.1)
        for _ in range(packets_per_s):
            switch.send(nth_frame(1))
            await asyncio.sleep(1 / packets_per_s)
        await switch.client.write(inserts([program.rule(program.DROP, priority=9, l4_dst=23)]))
        moves = (await switch.stats())["shadow"]
        assert (moves["direct_installs"], moves["demotions"]) == (direct, 1 - direct)


async def test_a_hot_rule_under_a_chain_of_cold_ones_takes_one_cover():
    chain = [
        program.rule(program.forward(3), priority=10 + n, l4_dst=23, ipv4_src=(0, 1 << n))
        for n in range(20)
    ]
    wide = program.rule(program.DROP, priority=5, l4_dst=23)
    async with bench("bcm-1.3", shadow=True, tcam_size=4) as switch:
        await switch.client.write(inserts([*chain, wide, nth_rule(1)]))
        for _ in range(100):
            switch.send(nth_frame(1))
            await asyncio.sleep(0.01)
        moves = (await switch.stats())["shadow"]
        assert (moves["in_tcam"], moves["covers"], len(switch.forwarded)) == (1, 1, 100)
        assert moves["software_packets"] < 20


async def test_counters_and_idle_timers_carry_across_moves():
    async with bench("shadowswitch-hw", shadow=True) as switch:
        await switch.client.write(inserts([expiry.expiring(nth_rule(1), 0.5)]))
        for round_ in range(1, 6):
            for _ in range(50):
                switch.send(nth_frame(1))
                await asyncio.sleep(0.013)
            await switch.client.write(
                inserts([program.rule(program.DROP, priority=9, l4_dst=100 + round_)])
            )
            [entry] = await switch.client.read([nth_rule(1)], usage=True)
            assert entry.counts == (50 * round_, 50 * round_ * 42)
        assert (await switch.stats())["shadow"]["demotions"] == 5
        await asyncio.sleep(1)
        [(_, notice)] = switch.idle
        assert (notice.counts.packets, notice.idle_s) == (250, pytest.approx(0.5, abs=0.01))
        assert await in_tcam(switch) == 5


async def test_the_software_layer_has_limits_and_counts_what_it_drops(tmp_path):
    profile = profile_file(tmp_path, "software = { entries = 3, packets_per_s = 500 }")
    async with bench(profile, shadow=True) as switch:
        with pytest.raises(WriteError) as refusal:
            await switch.client.write(inserts(nth_rule(n) for n in range(4)))
        assert [e and e.code for e in refusal.value.results] == [None] * 3 + [
            Code.RESOURCE_EXHAUSTED
        ]
        for _ in range(30):
            switch.send(nth_frame(9))
        await until(lambda: switch.punts)
        assert len(switch.punts) + (await switch.stats())["drops"]["software_budget"] == 30
        assert len(switch.punts) <= 10


def route(prefix, port):
    action = Action("OurIngress.route", (2, port))
    return own_program("router").schema.rule("OurIngress.routes", {"hdr.ip.to": prefix}, action)


def router_bench():
    return bench("bcm-1.3", pipeline=own_program("router"), shadow=True, tcam_tables=("routes",))


async def test_a_users_program_works_and_its_packets_are_changed_once():
    async with router_bench() as switch:
        await switch.client.write(inserts([route("172.16.0.0/16", 2)]))
        for _ in range(2):  # by software, and then by the TCAM
            switch.send(nth_frame(1))
            await asyncio.sleep(1)
        assert [frame[22] for _, frame in switch.forwarded] == [63, 63]
        assert (await switch.stats())["shadow"]["software_packets"] == 1


async def test_a_longer_prefix_is_a_dependency_too():
    async with router_bench() as switch:
        for prefix, port in (("172.16.0.0/16", 3), ("172.16.0.0/24", 2)):
            await asyncio.sleep(1)
            await switch.client.write(inserts([route(prefix, port)]))
        switch.send(nth_frame(1))
        await asyncio.sleep(0.001)
        assert len(switch.forwarded) == 1


def test_the_reactive_experiment_drops_what_the_paper_did():
    plain, shadowed = rows_of("shadow-reactive", duration_s=1.5)
    assert plain["dropped_fraction"] > 0.55
    assert plain["p95_ms"] == pytest.approx(1100, rel=0.02)
    assert (shadowed["dropped_fraction"], shadowed["p95_ms"] < 22) == (0, True)


def test_the_cache_follows_a_shifting_hot_set():
    [row] = rows_of(
        "shadow-cache", rules=300, tcam_size=64, period_s=10, periods=1, packets_per_s=500
    )
    assert (row["misforwarded"], row["lost"]) == (0, 0)
    assert row["bound_fraction"] > row["tcam_hit_fraction"] > 0.7 * row["bound_fraction"]
