import asyncio
from random import Random

import networkx as nx
import pytest

from tcamlab.controller import priorities
from tcamlab.controller.fabric.app import REDIRECT_S
from tcamlab.controller.fabric.core import Core
from tcamlab.core import frames
from tcamlab.core.errors import TcamlabError
from tcamlab.core.ports import CPU_PORT
from tcamlab.testbed.formats.topologies import load_topology
from tcamlab.testbed.topo.model import Topology
from tests.support import Hosts, nth_frame, rows_of, running, shared_data, virtual


def random_topology(rng):
    topology = Topology()
    names = [topology.add_switch() for _ in range(rng.randint(4, 12))]
    for number, name in enumerate(names[1:], 1):
        topology.add_link(name, rng.choice(names[:number]))
    for _ in range(rng.randint(1, len(names))):
        topology.add_link(*rng.sample(names, 2))
    for name in rng.sample(names, rng.randint(2, len(names))):
        topology.add_host(name)
    return topology


def walk(network, app, source, target):
    """The switches that the engines take a packet through, from one edge's pipe to another."""
    view, core = network.controller.view, app._core(network.controller.view)
    frame = frames.encapsulate(nth_frame(1), core.locator(target, 1))
    path, port = (
        [source],
        app._paths(target, view).instead_of(source, core.paths[target].nearer(source)[-1]),
    )
    while port != CPU_PORT:
        assert port in view.neighbours(path[-1]), f"{path} runs into a dead link"
        switch, port = view.cables[path[-1], port]
        assert switch not in path, f"{path} loops"
        path.append(switch)
        [(port, frame)] = network.targets[switch].engine.process(port, frame, 0)
    return path


async def check_pipes(topology, rng, bits=20, most_pairs=200, most_failures=100):
    graph, edges = topology.as_networkx(), topology.edges()
    pairs = [(a, b) for a in edges for b in edges if a != b]
    async with virtual(
        "single:1", "software", None, topology, routing="fabric", locator_bits=bits
    ) as network:
        app = network.controller._apps.apps[-1]
        for a, b in rng.sample(pairs, min(len(pairs), 5 * most_pairs)):
            path, tree = walk(network, app, a, b), app._core(network.controller.view).paths[b].tree
            assert len(path) == nx.shortest_path_length(graph, a, b) + 1
            assert (
                path[2:] == [topology.graph()[s][tree[s]] for s in path[1:-1]]
                if len(edges) < 50
                else path[-1] == b
            )
        at_rest = [len(table) for table in network.controller.view.tables.values()]
        links = sorted({tuple(sorted((a.switch, b.switch))) for a, b, _ in topology.links})
        for link in rng.sample(links, min(len(links), most_failures)):
            await network.set_link(*link, False)
            if nx.is_connected(topology.as_networkx(filter(network.is_up, topology.links))):
                await network.settle()
                for a, b in rng.sample(pairs, min(len(pairs), most_pairs)):
                    assert walk(network, app, a, b)[-1] == b
            await network.set_link(*link, True)
        await network.settle()
        assert [len(table) for table in network.controller.view.tables.values()] == at_rest


@pytest.mark.parametrize("seed", range(15))
async def test_every_edge_reaches_every_other_before_and_after_any_failure(seed):
    rng = Random(seed)
    await check_pipes(random_topology(rng), rng, bits=[4, 6, 20][seed % 3])


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["Abilene.graphml", "AttMpls.gml", "Geant2012.graphml", "Cogentco.graphml"]
)
async def test_and_in_real_networks(name):
    topology = load_topology(str(shared_data(f"topologies/{name}")))
    await check_pipes(
        topology, Random(1), most_pairs=100, most_failures=2 if "Cogent" in name else 12
    )


def test_asc_needs_a_rule_a_port_and_aasc_trades_bits_for_rules():
    topology = load_topology("backhaul:4")
    cores = [Core(topology.graph(), topology.edges(), bits, 1) for bits in (None, 12, 6)]
    totals = [sum(map(len, core.classes.rules.values())) for core in cores]
    assert totals[0] <= totals[1] <= totals[2] < sum(map(len, cores[0].used.values())) / 5
    for core, bits in zip(cores, (99, 12, 6), strict=True):
        assert len(set(core.classes.vectors.values())) == 40
        assert core.classes.bits <= bits


@pytest.mark.parametrize(("k", "switches"), [(4, 60), (8, 232), (12, 516)])
def test_the_papers_topology(k, switches):
    topology = load_topology(f"backhaul:{k}")
    assert (len(topology.switches), len(topology.edges())) == (switches, 5 * k * k // 2)
    assert nx.is_connected(topology.as_networkx())


def test_two_writes_a_flow_and_no_core_packet_in_unlike_the_baselines():
    fabric, path, flood = rows_of(
        "flow-setup",
        routing=["fabric", "path", "flood"],
        k=4,
        profile="software",
        hosts=80,
        duration_s=0.1,
    )
    assert (fabric["writes_per_flow"], fabric["core_packet_ins"], fabric["lost"]) == (2, 0, 0)
    assert path["writes_per_flow"] > 5
    assert 0 < path["core_packet_ins"] < flood["core_packet_ins"]
    assert fabric["median_ms"] < path["median_ms"] < flood["median_ms"]


async def test_the_first_packet_waits_for_a_slow_egress():
    async with virtual(
        "linear:3", "software", {"profiles": {"s3": "bcm-1.0"}}, routing="fabric"
    ) as network:
        hosts = Hosts(network)
        await network.announce_hosts()
        handled = network.controller.stats()["handled"]
        assert await hosts.unreachable([("h1", "h3")]) == []
        assert network.controller.stats()["handled"] == handled + 1


async def test_a_core_failure_is_mended_in_the_core_alone():
    async with virtual("fattree:4,1", routing="fabric") as network:
        hosts = Hosts(network)
        await network.announce_hosts()
        await hosts.unreachable()

        def edge_writes():
            stats = network.controller.stats()["switches"]
            return [stats[edge]["updates"] for edge in network.topology.edges()]

        before, tables = edge_writes(), network.controller.view.tables
        await network.set_link("s9", "s17", False)
        await network.settle()
        assert await hosts.unreachable() == []
        assert edge_writes() == before
        assert any(
            rule.priority == priorities.CORRECTION for table in tables.values() for rule in table
        )


async def test_flows_are_spread_over_every_spine():
    async with running("leafspine:2,4,8", routing="fabric") as network:
        assert await Hosts(network).unreachable() == []
        assert await Hosts(network).unreachable() == []
        carried = [
            sum(
                entry.packets
                for entry in network.targets[f"s{n}"].engine.tables["tcam"].entries.values()
            )
            for n in range(3, 7)
        ]
        assert min(carried) > 0.6 * max(carried)


@pytest.mark.slow
@pytest.mark.parametrize("shadow", [False, True])
@pytest.mark.parametrize("topo", ["leafspine:3,2,8", "ring:4,8"])
async def test_an_edges_own_uplink_costs_the_same_writes_however_many_flows_it_has(topo, shadow):
    async def writes_with(flows):
        options = {"shadow": shadow, "tcam_size": 40 if shadow else None}
        async with running(topo, network=options, routing="fabric") as network:
            hosts, stats = Hosts(network), network.controller.stats
            pairs = [(f"h{a}", f"h{b}") for a in range(1, 9) for b in range(9, 25)][:flows]
            async with hosts.talking(pairs):
                before, handled = stats()["switches"], stats()["handled"]
                far = next(iter(network.controller.view.neighbours("s1").values()))
                await network.set_link("s1", far, False)
                await network.settle()
                assert await hosts.unreachable(pairs) == []
                assert stats()["handled"] == handled
                return sum(
                    s["updates"] - before[name]["updates"]
                    for name, s in stats()["switches"].items()
                )

    assert await writes_with(4) == await writes_with(128) < 16


async def test_packets_in_flight_follow_a_host_and_its_old_locator_is_reused_later():
    options = {"link_delay_ms": 5, "spare_ports": 2}
    async with virtual("linear:5", "software", options, routing="fabric") as network:
        hosts, shared = Hosts(network), network.controller.view.shared
        await network.announce_hosts()
        await hosts.unreachable([("h1", "h5")])
        old = shared["locator", "10.0.0.5"]
        hosts.received.clear()
        hosts.send("h1", "h5")
        await asyncio.sleep(0.008)  # it has left the source edge, under the old locator
        await network.move_host("h5", "s3")
        await asyncio.sleep(0.2)
        assert [name for name, *_ in hosts.received] == ["h5"]

        await network.move_host("h2", "s5")
        await asyncio.sleep(2 * REDIRECT_S)
        await network.move_host("h4", "s5")
        await network.settle()
        assert shared["locator", "10.0.0.2"] != old == shared["locator", "10.0.0.4"]
        assert await hosts.unreachable() == []


def test_handover_and_state_experiments():
    [moved] = rows_of(
        "handover", routing="fabric", k=4, profile="software", hosts=80, duration_s=0.02
    )
    assert (moved["lost"], 0 < moved["median_ms"] < 10) == (0, True)
    [state] = rows_of("fabric-state", k=4, path_changes=0.2, profile="intel")
    assert state["core_rules"] < state["baseline_core_rules"] / 3
    assert 0 < state["added"] <= state["baseline_added"]


@pytest.mark.parametrize(
    ("topo", "network", "controller", "message"),
    [
        ("linear:9", {}, {"locator_bits": 3}, "9 edge switches need 4 locator bits"),
        ("single:7", {}, {"host_bits": 2}, "8 host ports on s1 need 4 host bits"),
        ("ring:6", {"tcam_size": 3}, {}, "needs 4 TCAM entries in s1"),
    ],
)
async def test_what_does_not_fit_is_refused_before_any_write(topo, network, controller, message):
    refused = virtual(topo, "bcm-1.3", network, routing="fabric", **controller)
    with pytest.raises(TcamlabError, match=message):
        await refused.__aenter__()
    assert refused.agents == {}


@pytest.mark.slow
def test_the_path_baseline_holds_no_packet_behind_the_writes_of_a_full_core():
    [row] = rows_of("flow-setup", routing="path", profile="bcm-1.0")
    assert row["lost"] == 0


@pytest.mark.slow
def test_one_software_switch_has_the_papers_spread_and_a_line_is_slower():
    one, four = rows_of("line-setup", cores=48, hops=[1, 4], duration_s=1)
    assert (one["median_ms"], one["p99_ms"]) == (pytest.approx(0.75, 0.05), pytest.approx(2, 0.3))
    assert four["median_ms"] == pytest.approx(four["published_median_ms"], rel=0.15)


def test_fabric_state_counts_what_a_running_network_writes():
    [row] = rows_of("fabric-state", k=4, path_changes=0.2, profile="bcm-1.3")
    assert row["removed"] == 0 < min(row["added"], row["baseline_added"], row["baseline_removed"])
    assert row["estimate_ms"] > 1
