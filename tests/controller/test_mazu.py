import asyncio
from collections import Counter
from random import Random
from types import SimpleNamespace

import pytest

from tcamlab.controller import App, ControllerOptions, Install, Port, Remove, priorities
from tcamlab.controller.flows import Flow
from tcamlab.controller.mazu import consistent
from tcamlab.controller.mazu.engineering import Demand, Resources, Route, engineer, install_times
from tcamlab.controller.mazu.offload import Spread, offload_each
from tcamlab.controller.mazu.supersede import Superseding, superseding_priority
from tcamlab.controller.routing import labels, underlay
from tcamlab.controller.routing.parts import Draft, RulePlacer
from tcamlab.controller.switch.table import TableCopy
from tcamlab.core import frames, program
from tcamlab.core.errors import TcamlabError
from tcamlab.core.model.profile import load_profile
from tcamlab.core.rules import expiry
from tcamlab.testbed.experiments.mazu.updates import ingress_rule
from tcamlab.testbed.topo.model import Topology
from tests.support import Hosts, now, nth_rule, rows_of, running, virtual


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


def offload(new, *arguments, **options) -> Spread:
    return offload_each(new, *arguments, **options)["s1"]


def bare(topology, profile="bcm-1.0", **options):
    network = virtual("single:1", profile, options, topology)
    network.apps = [App()]
    return network


def probe(source, target):
    return frames.udp_headers(f"0.0.0.{source}", f"0.0.0.{target}", 0)


def fate(network, frame):
    """Where the engines take a frame from h1: to a host, with what bytes; to a miss; or nowhere."""
    view, switch, port = network.controller.view, "s1", 1
    for _ in range(30):
        out = network.targets[switch].engine.process(port, frame, now())
        if not out:
            return "dropped"
        [(port, frame)] = out
        if port == program.CPU_PORT:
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


def installs(*parts):
    return [Install(switch, rule) for part in parts for switch in part for rule in part[switch]]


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
                await controller.apply([placer.point(Draft(controller.view), "s1", match, action)])
            fates.append([fate(network, frame) for frame in PROBES])
            sizes.append(len(controller.view.tables["s1"]))
    assert fates[0] == fates[1]
    assert sizes[1] > sizes[0] + 10


def test_superseding_falls_back_to_a_modify():
    def chosen(profile, old, *beside, planned=0):
        old, others = expiry.expiring(old, 60), [nth_rule(n, 5) for n in range(1, 100)]
        draft = Draft(SimpleNamespace(tables={"s1": table(profile, [old, *beside, *others])}))
        draft.inserts["s1"] = planned
        return superseding_priority(draft, "s1", old)

    old = nth_rule(0, 5)
    assert chosen("bcm-1.0", old) == 6
    assert chosen("bcm-1.3", old) is None  # no cheaper
    assert chosen("bcm-1.0", old, planned=750) is None
    assert chosen("bcm-1.0", old, program.rule(program.DROP, priority=6, l4_dst=23)) is None
    assert chosen("bcm-1.0", nth_rule(0, priorities.LAST_FLOW)) is None


@pytest.mark.parametrize(
    ("profile", "step", "least_ms"),
    [("bcm-1.0", 1, 3.12), ("bcm-1.3", 1, 1.09), ("intel", -1, 1.17)],
)
async def test_reordering_makes_the_worst_order_as_cheap_as_the_best(profile, step, least_ms):
    count, took = 700 if profile == "intel" else 150, []
    for mazu in ([], ["rr"]):
        async with virtual("single:1", profile, mazu=mazu) as network:
            start = now()
            await network.controller.apply(
                [Install("s1", nth_rule(n, 1000 + step * n)) for n in range(count)]
            )
            took.append(1000 * (now() - start) / count)
    assert took[1] < 1.1 * least_ms < took[0] / 1.4


async def two_hop_update(network, topology):
    """Both policies deliver, but to different hosts. A mixture drops."""
    view, ports = network.controller.view, [link.a.number for link in topology.links]

    def policy(label, host):
        at_s2 = topology.hosts[host].port.number
        return {
            "s1": [
                ingress_rule(program.encap(ports[0], labels.TUNNEL), label, ipv4_dst=n)
                for n in range(8)
            ],
            "s2": [
                program.rule(program.decap(at_s2), priority=label, ipv4_dst=n) for n in range(8)
            ],
        }

    old, new = policy(10, "h2"), policy(20, "h3")
    await network.controller.apply(installs(old))
    version = consistent.next_version(view, list(view.tables))
    tagged = {switch: [version.tag(rule) for rule in rules] for switch, rules in new.items()}
    return consistent.one_shot(
        installs(tagged), [version], [Remove(*each[:2]) for each in installs(old)]
    )


def line():
    topology = Topology()
    topology.add_host(topology.add_switch())
    topology.add_switch()
    topology.add_link("s1", "s2")
    topology.add_host("s2")
    topology.add_host("s2")
    return topology


async def watch(network, update):
    """Send every flow a packet each millisecond. Gives where each round arrived, and the error."""
    rounds = {}
    for name in ("h2", "h3"):
        network.nic(name).listen(lambda frame, _, name=name: rounds[frame[-2:]].append(name))
    task = asyncio.create_task(network.controller.apply([update]))
    while not task.done():
        rounds[stamp := len(rounds).to_bytes(2)] = []
        for target in range(8):
            network.nic("h1").send(probe(0, target) + stamp)
        await asyncio.sleep(0.001)
    return list(rounds.values()), task.exception()


@pytest.mark.parametrize("seed", range(3))
async def test_a_consistent_update_shows_no_mixture_and_loses_nothing(seed):
    async with bare(
        topology := line(), profiles={f"s{seed}": "intel"} if seed else {}, seed=seed
    ) as network:
        rounds, error = await watch(network, await two_hop_update(network, topology))
        assert error is None
        old = rounds.count(["h2"] * 8)
        assert rounds == [["h2"] * 8] * old + [["h3"] * 8] * (len(rounds) - old)
        assert 5 < old < len(rounds)
        assert [each["entries"] for each in (await network.stats()).values()] == [8, 8]


@pytest.mark.parametrize("trouble", ["refuses", "dies"])
async def test_if_a_switch_fails_midway_the_old_policy_stays_and_the_caller_is_told(trouble):
    topology = line()
    topology.add_link("s2", topology.add_switch())
    async with bare(topology, tcam_size=20) as network:
        update = await two_hop_update(network, topology)
        [[inner], *_] = update.stages
        extra = [Install("s3", nth_rule(n)) for n in range(21 if trouble == "refuses" else 10)]
        inner.stages[0].extend(extra)
        if trouble == "dies":
            asyncio.get_running_loop().call_later(
                0.01, asyncio.create_task, network.set_switch("s3", False)
            )
        rounds, error = await watch(network, update)
        assert isinstance(error, TcamlabError)
        assert rounds == [["h2"] * 8] * len(rounds)
        assert [len(network.controller.view.tables[s]) for s in ("s1", "s2")] == [8, 8]


@pytest.mark.parametrize(
    "mazu", ["none", "fe", "rr", "supersede", "fe,supersede", "ro", "consistent", "proxy", "all"]
)
async def test_each_technique_works_in_the_running_controller(mazu):
    async with virtual("leafspine:2,3,5", "bcm-1.0", mazu=mazu) as network:
        hosts = Hosts(network)
        await network.announce_hosts()
        assert await hosts.unreachable() == []
        async with hosts.talking():
            for spine, up in (
                ("s3", False),
                ("s4", False),
                ("s3", True),
                ("s5", False),
                ("s4", True),
            ):
                await network.set_link("s1", spine, up)
                await network.settle(0.5)
                handled = network.controller.stats()["handled"]
                assert await hosts.unreachable(wait_s=0.01) == []
                assert network.controller.stats()["handled"] == handled
        punts = sum(each["punts"] for each in (await network.stats()).values())
        assert (punts == 0) == (mazu in ("proxy", "all"))


FAN_OUT = [(f"h{a}", f"h{b}") for a in range(1, 13) for b in range(13, 25)]


async def cut_and_mend(profile, mazu, up):
    """The changes that a failure or its end brings, and the longest silence."""
    options = {"routing": "tunnels", "mazu": mazu, "timeouts": "static:60s", "profile": profile}
    async with running("ring:3,12", **options) as network:
        await network.set_link("s1", "s2", not up)
        async with Hosts(network).talking(FAN_OUT) as silences:
            changes = []
            network.targets["s1"].on_applied = changes.extend
            await network.set_link("s1", "s2", up)
            await network.settle(0.5)
            return changes, max(silences().values())


@pytest.mark.parametrize("profile", ["bcm-1.0", "bcm-1.3", "intel", "shadowswitch-hw", "software"])
@pytest.mark.parametrize("mazu", ["ro", "supersede", "consistent", "all"])
async def test_no_technique_makes_a_repair_slower(profile, mazu):
    (_, plain), (_, ours) = [await cut_and_mend(profile, each, False) for each in ("none", mazu)]
    assert ours <= plain + 1e-6
    assert profile != "bcm-1.0" or mazu == "consistent" or ours < plain / 2


@pytest.mark.parametrize(
    ("profile", "up", "is_staged"),
    [("bcm-1.0", True, True), ("bcm-1.0", False, False), ("bcm-1.3", True, False)],
)
async def test_an_update_is_staged_only_for_working_flows_and_where_inserts_are_quicker(
    profile, up, is_staged
):
    changes, silence = await cut_and_mend(profile, "consistent", up)
    assert any(change.rule.table == program.SETTINGS for change in changes) == is_staged
    assert silence < 0.11 or not up


@pytest.mark.parametrize(
    "topo", ["leafspine:2,4,8", "leafspine:2,4,2", "leafspine:2,3,6", "fattree:4"]
)
async def test_tunnels_between_two_switches_use_all_equal_paths(topo):
    async with running(topo, routing="tunnels") as network:
        view, edges = network.controller.view, network.topology.edges()
        near, far = ([h for h in view.hosts.values() if h.port.switch == edges[n]] for n in (0, -1))
        await Hosts(network).unreachable()
        flows = [Flow(a.ip, b.ip) for a in near for b in far]
        used = Counter(tuple(underlay.walk(flow, edges[0], view).hops[:-1]) for flow in flows)
        assert len(used) == len(view.paths(edges[0], edges[-1]))
        assert max(used.values()) == min(used.values())


async def test_without_its_proxy_a_switch_punts_again():
    async with virtual("linear:2", mazu="proxy") as network:
        await network.announce_hosts()
        network.proxy.plug(None)
        await network.settle(0.5)
        assert await Hosts(network).unreachable() == []


def test_the_failover_experiment_times_real_installs():
    base, best = rows_of("failover", profile="intel", workload="s1", technique=["base", "fe+ro+rr"])
    assert base["update_ms"] == pytest.approx(70 * 1.17 + 1.17, rel=0.03)  # and the switch-over
    assert base["update_ms"] / best["update_ms"] > 2


@pytest.mark.parametrize(
    ("values", "reason"),
    [
        ({"routing": "fabric", "mazu": "fe"}, "chooses a path for each flow"),
        ({"routing": "shortest", "mazu": "ro"}, "use tunnels routing"),
        ({"apps": ["learning"], "mazu": "supersede"}, "apps of your own"),
        ({"apps": ["learning"], "routing": "fabric"}, "among the apps"),
        ({"routing": "tunnels", "mazu": "fe"}, "unless ro is on too"),
        ({"mazu": "offload"}, "unknown technique"),
    ],
)
def test_combinations_that_make_no_sense_are_refused_with_the_reason(values, reason):
    with pytest.raises(TcamlabError, match=reason):
        ControllerOptions.check(values, "test")
