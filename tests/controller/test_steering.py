"""`Steer`, and the traffic-engineering apps that are built on it."""

import asyncio
from collections import Counter
from random import Random

import pytest

from benchmarks import exact
from tcamlab.controller import App, Bundle, ControllerOptions, Port, Steer
from tcamlab.controller.flows import Flow
from tcamlab.controller.mazu.consistent import DRAIN_S
from tcamlab.controller.routing import labels, underlay
from tcamlab.controller.validation import checked
from tcamlab.core.errors import TcamlabError
from tcamlab.testbed import Scenario, Traffic
from tcamlab.testbed.backends.factory import new_network
from tcamlab.testbed.backends.mode import VIRTUAL
from tcamlab.testbed.network.options import NetworkOptions
from tcamlab.testbed.scenario.flows import Flows
from tests.support import Hosts, live, now, rows_of, running, until


class Mine(App):
    """Issues what it is handed, at its next tick."""

    def __init__(self):
        self.commands = []

    def on_tick(self, net):
        commands, self.commands = self.commands, []
        return commands


def spine_of(network, source, target):
    hosts = network.topology.hosts
    flow, start = Flow(hosts[source].ip, hosts[target].ip), hosts[source].port.switch
    walk = underlay.walk(flow, start, network.controller.view, every_owner=True)
    return walk.arrives and walk.hops[-2].switch


def through(spine, network, source, target, **options):
    """`spine` is one, or several to choose from."""
    view, hosts = network.controller.view, network.topology.hosts
    paths = view.paths(hosts[source].port.switch, hosts[target].port.switch)
    paths = [[*path, hosts[target].port] for path in paths if path[1].switch in spine]
    return Bundle({"ipv4_src": hosts[source].ip, "ipv4_dst": hosts[target].ip}, paths, **options)


def owned(network, owner):
    return [rule for table in network.controller.view.tables.values() for rule in table.of(owner)]


def updates(network):
    return sum(each["updates"] for each in network.controller.stats()["switches"].values())


def sending(network, seconds, *traffic):
    flows = Flows(network)
    for each in traffic:
        flows.add(Traffic(**each), 0, seconds, Random(1))
    return flows, asyncio.create_task(flows.play())


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
async def test_any_run_of_steers_loses_nothing_and_leaves_nothing(seed):
    rng, profile = Random(seed), ["bcm-1.0", "intel", "tofino", "pica8-p3290"][seed % 4]
    options = {"routing": "tunnels", "timeouts": "static:60s", "profile": profile}
    async with running("leafspine:2,3,6", app := Mine(), **options) as network:
        pairs = [(f"h{a}", f"h{b}") for a in range(1, 7) for b in range(7, 13)]
        flows, playing = sending(
            network, 26, {"sources": ["s1"], "targets": ["s2"], "packets_per_s": 10}
        )
        await asyncio.sleep(3)
        for turn in range(5):
            spines = {f"h{n}": rng.choice(["s3", "s4", "s5"]) for n in range(7, 13)}
            chosen = rng.sample(pairs, rng.choice([10, 36]))
            bundles = [through([spines[b]], network, a, b) for a, b in chosen]
            app.commands = [Steer(bundles, *(rng.random() < 0.6 for _ in range(3)))]
            await asyncio.sleep(4)
            assert all(spine_of(network, a, b) == spines[b] for a, b in chosen), turn
        app.commands = [Steer([])]
        await playing
        await asyncio.sleep(2)
        assert (flows.causes(), owned(network, "Mine"), network.control.app_errors()) == (
            {},
            [],
            {},
        )


async def test_an_unchanged_steer_writes_nothing_even_after_a_restart():
    async with running("leafspine:2,2,6", app := Mine(), routing="tunnels") as network:
        bundles = [through(["s3"], network, f"h{a}", f"h{b}") for a in range(1, 7) for b in (8, 9)]
        for wrote in (True, False):
            app.commands = [Steer(bundles, offload=True, consistent=True)]
            await asyncio.sleep(1)
            assert bool(updates(network)) == wrote
            assert any(map(labels.is_funnel, owned(network, "Mine")))
            await network.restart_controller()


@pytest.mark.parametrize(("engineer", "spine"), [(False, "s3"), (True, "s4")])
async def test_flow_engineering_avoids_a_switch_that_is_slow_to_build_the_tunnel(engineer, spine):
    mixed = {"profiles": {"s3": "bcm-1.0"}}
    async with running(
        "leafspine:2,2", app := Mine(), profile="software", network=mixed
    ) as network:
        bundle = through(["s3", "s4"], network, "h1", "h3")
        app.commands = [Steer([bundle._replace(paths=sorted(bundle.paths))], engineer)]
        await asyncio.sleep(1)
        assert spine_of(network, "h1", "h3") == spine


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"match": {"ipv4_dts": 1}}, "did you mean 'ipv4_dst'"),
        ({"match": {"label": 1}}, "cannot match on label"),
        ({"paths": [Port("s1", 3)]}, "a list of Ports"),
        ({"paths": [[Port("s1", 3)], [Port("s2", 3)]]}, "paths from one switch"),
        ({"paths": [[Port("s1", 1), Port("s2", 1)]]}, "port 1 of s1 does not lead to s2"),
        ({"size": float("nan")}, "a size"),
        ({}, "offload needs tunnels routing"),
    ],
)
async def test_a_bad_steer_is_named_and_changes_nothing(change, said, caplog):
    async with running("leafspine:2,2", app := Mine()) as network:
        bundle = through(["s3"], network, "h1", "h3")._replace(**change)
        app.commands = [Steer([bundle], offload=not change)]
        await asyncio.sleep(1)
        assert (said in caplog.text, owned(network, "Mine")) == (True, [])


async def heavy_flows_part(network):
    """Two that routing has put on one spine, among light ones."""
    await network.announce_hosts()
    view, hosts = network.controller.view, network.topology.hosts
    first_hops = {
        (a, b): view.path("s1", "s2", hosts[a].ip + hosts[b].ip)[0]
        for a in ("h1", "h2", "h3")
        for b in ("h4", "h5", "h6")
    }
    [(port, _)] = Counter(first_hops.values()).most_common(1)
    heavy = [pair for pair, hop in first_hops.items() if hop == port]
    heavy = heavy[0], next(pair for pair in heavy if pair[1] != heavy[0][1])
    traffic = [{"sources": [a], "targets": [b], "packets_per_s": 100} for a, b in heavy]
    light = {"sources": ["s2"], "targets": ["s1"], "packets_per_s": 2}
    flows, playing = sending(network, 6, *traffic, light)
    await asyncio.sleep(0.5)
    assert len({spine_of(network, *pair) for pair in heavy}) == 1
    await asyncio.sleep(4)
    before, uplinks = updates(network), [Port("s1", n) for n in view.neighbours("s1")]
    carried = [network.sent_by(each) for each in uplinks]
    await playing
    await asyncio.sleep(0.2)
    less, more = sorted(network.sent_by(x) - n for x, n in zip(uplinks, carried, strict=True))
    assert less > 0.8 * more
    assert (flows.causes(), updates(network) - before, network.control.app_errors()) == ({}, 0, {})
    return heavy


def engineered(app, mode=VIRTUAL, **options):
    controller = ControllerOptions(apps=[app], timeouts="static:60s")
    return new_network(
        mode, NetworkOptions(topo="leafspine:2,2,3", controller=controller, **options)
    )


@pytest.mark.parametrize("app", ["microte", "two-level", "two-level:10.0.0.4/31+10.0.0.6"])
async def test_a_heavy_flow_is_moved_off_a_loaded_link_and_follows_a_failure(app):
    async with engineered(app) as network:
        heavy = await heavy_flows_part(network)
        await network.set_link("s1", "s3", False)
        await asyncio.sleep(0.2)
        assert await Hosts(network).unreachable() == []
        assert [spine_of(network, *pair) for pair in heavy] == ["s4", "s4"]
        await asyncio.sleep(20)
        assert owned(network, "traffic-engineering") == []


@pytest.mark.mininet
async def test_live_a_heavy_flow_is_moved_and_loses_no_packet(target):
    async with engineered("microte", live(target)) as network:
        await heavy_flows_part(network)


@pytest.mark.slow
@pytest.mark.parametrize("app", ["microte", "two-level:10.0.0.0/30"])
@pytest.mark.parametrize(("topo", "mazu"), [("fattree:4", "all"), ("ring:5,2", "none")])
def test_the_apps_lose_nothing_on_other_networks(app, topo, mazu):
    traffic = [Traffic(flows=6, packets_per_s=100), Traffic(flows=30, packets_per_s=5)]
    scenario = Scenario(topo=topo, apps=[app], mazu=mazu, traffic=traffic, duration_s=6)
    [row] = rows_of(scenario)
    assert (row["lost_fraction"], row["never_delivered"]) == (0, 0)


@pytest.mark.parametrize(
    ("values", "reason"),
    [
        ({"apps": ["microte"], "routing": "fabric"}, "cannot work with the fabric"),
        ({"apps": ["microte", "two-level"]}, "the same traffic"),
        ({"apps": ["two-level:web"]}, "takes prefixes"),
    ],
)
def test_settings_that_cannot_work_are_refused(values, reason):
    with pytest.raises(TcamlabError, match=reason):
        Scenario.check(values, "test")


@pytest.mark.parametrize("name", exact.EXPERIMENTS)
@pytest.mark.parametrize("seed", [1, 2, 3])
async def test_the_heuristic_is_near_the_exact_solver(name, seed):
    base, ours, best = await exact.times(name, seed, end_points=6, core=12)
    assert 0.999 * best <= ours <= min(base, 1.05 * best)


async def test_after_a_failure_a_steer_does_not_wait_for_old_packets_or_outdated_steers():
    async with running("leafspine:2,3", app := Mine()) as network:
        via = {s: Steer([through([s], network, "h1", "h3")]) for s in ("s3", "s4", "s5")}
        for commands in ([via["s3"]], [via["s4"]._replace(consistent=True)]):
            app.commands = commands
            await until(lambda: not app.commands)
        await asyncio.sleep(0.05)
        await network.set_link("s1", "s4", False)
        await asyncio.sleep(0.001)
        before = network.controller.stats()["switches"]["s3"]["insert"]
        steers = [checked(via[s], network.plan.switches, must_pickle=False) for s in ("s3", "s5")]
        applying = asyncio.create_task(network.controller.apply(steers, "Mine"))
        await asyncio.sleep(0.05)
        assert spine_of(network, "h1", "h3") == "s5"
        assert network.controller.stats()["switches"]["s3"]["insert"] == before
        await applying


async def test_a_restarted_controller_sets_flows_up_while_it_clears_what_was_steered():
    async with engineered("two-level") as network:
        heavy = await heavy_flows_part(network)
        start = now()
        await network.restart_controller()
        assert await Hosts(network).unreachable(heavy, wait_s=0.05) == []
        assert now() - start < DRAIN_S
