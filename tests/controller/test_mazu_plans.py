"""What flow engineering, offload and superseding plan."""

from collections import Counter
from random import Random
from types import SimpleNamespace

import pytest

from tcamlab.controller import Install, Port, priorities
from tcamlab.controller.mazu.engineering import Demand, Resources, Route, engineer, install_times
from tcamlab.controller.mazu.offload import OffloadedRules, offload_each
from tcamlab.controller.mazu.supersede import Superseding, superseding_priority
from tcamlab.controller.routing import labels, underlay
from tcamlab.controller.routing.parts import PlanDraft, RulePlacer
from tcamlab.controller.view.table import TableCopy
from tcamlab.core import frames, program
from tcamlab.core.model.profile import load_profile
from tcamlab.core.ports import CPU_PORT
from tcamlab.core.rules import expiry
from tcamlab.testbed.experiments.mazu.updates import ingress_rule
from tcamlab.testbed.topo.model import Topology
from tests.controller.bare import bare, installs, probe
from tests.support import now, nth_rule


def table(profile, rules=()):
    return TableCopy(load_profile(profile)).having(rules)


def test_figure_15_flows_avoid_the_emptiest_table_where_they_would_displace_most():
    tables = {
        name: table("bcm-1.0", (nth_rule(n, priority) for n in range(count)))
        for name, count, priority in (("a", 100, 1), ("b", 400, 9), ("c", 400, 9))
    }
    demands = [
        Demand([Route((name,), ((name, t.insert_cost(9)),)) for name, t in tables.items()])
    ] * 100
    emptiest = [0] * 100
    chosen = engineer(demands, emptiest, Resources())
    assert Counter(chosen)[0] < 10
    before, after = (max(install_times(demands, each).values()) for each in (emptiest, chosen))
    assert after <= 0.2 < before / 8


def test_flow_engineering_keeps_links_within_the_bound_and_tables_within_their_size():
    demands = [Demand([Route(("x",), (("slow", 1.0),)), Route(("y",), (("quick", 0.01),))])] * 10
    assert engineer(demands, [0, 1] * 5, Resources()).count(1) == 5
    assert engineer(demands, [0, 1] * 5, Resources(), slack=0.4).count(1) == 7
    assert engineer(demands, [0] * 10, Resources(room={"quick": 3})).count(1) == 3


def fan(branches=3, length=3):
    """s1, with tunnels along chains of switches to a host at the end of each."""
    topology, rules, entrances = Topology(), [], []
    topology.add_host(topology.add_switch())
    for label in range(labels.TUNNEL + 1, labels.TUNNEL + 1 + branches):
        path, here = [], "s1"
        for _ in range(length):
            path.append(topology.add_link(here, here := topology.add_switch()).a)
        for switch, port in path[1:]:
            rules.append(Install(switch, underlay.transit(label, program.forward(port))))
        last = program.decap(topology.add_host(here).port.number)
        rules.append(Install(here, underlay.transit(label, last)))
        entrances.append(program.encap(path[0].number, label))
    return topology, rules, entrances


def offload(new, *arguments, **options) -> OffloadedRules:
    return offload_each(new, *arguments, **options)["s1"]


def fate(network, frame):
    """Where the engines take a frame from h1: to a host, with what bytes; to a miss; or nowhere."""
    view, switch, port = network.controller.view, "s1", 1
    for _ in range(30):
        out = network.targets[switch].engine.process(port, frame, now())
        if not out:
            return "dropped"
        [(port, frame)] = out
        if port == CPU_PORT:
            return "miss at", switch, frames.decapsulate(frame[2:])
        if (far := view.cables[Port(switch, port)]) is None:
            return switch, frame
        switch, port = far
    return "loop"


def random_rules(rng, entrances, count, priorities):
    rules = {}
    for priority in rng.sample(priorities, count):
        target = rng.getrandbits(4)
        usual = entrances[target * len(entrances) // 16]
        action = rng.choice([usual] * 12 + [*entrances, program.DROP, program.PUNT])
        masks = [rng.choice([15] * 6 + [14, 12, rng.getrandbits(4)]) for _ in range(2)]
        rule = ingress_rule(
            action, priority, ipv4_src=(rng.getrandbits(4), masks[0]), ipv4_dst=(target, masks[1])
        )
        rules[rule.key] = rule
    return list(rules.values())


PROBES = [probe(source, target) for source in range(16) for target in range(16)]


@pytest.mark.parametrize("seed", range(12))
async def test_offloading_never_changes_a_packets_fate(seed):
    rng, (topology, underlay, entrances) = Random(seed), fan()
    # Two rounds, the second on top of the first's funnels. Priorities interleave with old rules'.
    rounds = [
        random_rules(rng, entrances, n, range(10 + k, 3000, 6))
        for n, k in ((15, 0), (70, 2), (40, 4))
    ]
    fates, moved = [], 0
    for spread in (False, True):
        async with bare(topology, ["bcm-1.0", "intel"][seed % 2]) as network:
            controller = network.controller
            await controller.apply([*underlay, *installs({"s1": rounds[0]})])
            for number, rules in enumerate(rounds[1:]):
                # A later update's rules outrank those that are offloaded already, as the app's do.
                rules = [rule._replace(priority=rule.priority + 3000 * number) for rule in rules]
                plan = offload({"s1": rules}, controller.view.tables, controller.view.peer)
                moved += spread * sum(map(len, plan.downstream.values()))
                await controller.apply(installs(*plan) if spread else installs({"s1": rules}))
            fates.append([fate(network, frame) for frame in PROBES])
    assert fates[0] == fates[1]
    assert moved > 15


async def test_figure_16():
    topology, underlay, (a, b) = fan(2, 1)
    r1, r2 = ingress_rule(a, 10, ipv4_dst=(0, 12)), ingress_rule(b, 10, ipv4_dst=(8, 12))
    r3, r4 = ingress_rule(a, 20, ipv4_dst=(0, 14)), ingress_rule(b, 20, ipv4_dst=(8, 14))
    r5, r6 = ingress_rule(a, 30, ipv4_dst=(0, 7)), ingress_rule(b, 40, ipv4_dst=(0, 7), ipv4_src=1)
    async with bare(topology, "intel") as network:
        await network.controller.apply(underlay)
        view = network.controller.view
        plan = offload({"s1": [r1, r2, r3, r4, r5, r6]}, view.tables, view.peer)
    assert [rule for rule in plan.ingress["s1"] if not labels.is_funnel(rule)] == [r5, r6]
    assert len(plan.ingress["s1"]) == 4
    # Two rules each, as in the paper, and one that sends back what the funnel caught in vain.
    assert {switch: len(rules) for switch, rules in plan.downstream.items()} == {"s2": 3, "s3": 3}


@pytest.mark.parametrize(
    ("options", "limit", "most"),
    [({"profiles": {"s1": "software"}}, 1000, 0), ({"tcam_size": 9}, 1000, 8), ({}, 4, 5)],
)
async def test_offload_respects_slow_switches_and_bounds(options, limit, most):
    topology, underlay, [entrance] = fan(1, 1)
    rules = [ingress_rule(entrance, 10, ipv4_dst=n) for n in range(30)]
    async with bare(topology, **options) as network:
        await network.controller.apply(underlay)
        view = network.controller.view
        plan = offload({"s1": rules}, view.tables, view.peer, core_limit=limit)
    assert most / 2 <= len(plan.downstream.get("s2", ())) <= most


@pytest.mark.parametrize("seed", range(4))
async def test_superseding_never_changes_a_packets_fate(seed):
    rng, (topology, underlay, entrances) = Random(seed), fan()
    rules = list({r.match: r for r in random_rules(rng, entrances, 60, range(10, 110))}.values())
    changes = [
        (rule.match, rng.choice([*entrances, program.DROP])) for rule in rng.choices(rules, k=40)
    ]
    fates, sizes = [], []
    for placer in (RulePlacer(), Superseding()):
        async with bare(topology) as network:
            controller = network.controller
            await controller.apply(
                [*underlay, *installs({"s1": [expiry.expiring(r, 60) for r in rules]})]
            )
            for match, action in changes:
                await controller.apply(
                    [placer.point(PlanDraft(controller.view), "s1", match, action)]
                )
            fates.append([fate(network, frame) for frame in PROBES])
            sizes.append(len(controller.view.tables["s1"]))
    assert fates[0] == fates[1]
    assert sizes[1] > sizes[0] + 10


def test_superseding_falls_back_to_a_modify():
    def chosen(profile, old, *beside, planned=0):
        old, others = expiry.expiring(old, 60), [nth_rule(n, 5) for n in range(1, 100)]
        draft = PlanDraft(SimpleNamespace(tables={"s1": table(profile, [old, *beside, *others])}))
        draft.inserts["s1"] = planned
        return superseding_priority(draft, "s1", old)

    old = nth_rule(0, 5)
    assert chosen("bcm-1.0", old) == 6
    assert chosen("bcm-1.3", old) is None  # no cheaper
    assert chosen("bcm-1.0", old, planned=750) is None
    assert chosen("bcm-1.0", old, program.rule(program.DROP, priority=6, l4_dst=23)) is None
    assert chosen("bcm-1.0", nth_rule(0, priorities.LAST_FLOW)) is None
