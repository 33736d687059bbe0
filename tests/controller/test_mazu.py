"""Mazu's techniques in the running controller."""

from collections import Counter

import pytest

from tcamlab.controller import ControllerOptions, Install
from tcamlab.controller.flows import Flow
from tcamlab.controller.routing import underlay
from tcamlab.core import program
from tcamlab.core.errors import TcamlabError
from tests.support import Hosts, now, nth_rule, rows_of, running, virtual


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


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize("profile", ["bcm-1.0", "bcm-1.3", "intel", "shadowswitch-hw", "software"])
@pytest.mark.parametrize("mazu", ["ro", "supersede", "consistent", "all"])
async def test_no_technique_makes_a_repair_slower(profile, mazu):
    (_, plain), (_, ours) = [await cut_and_mend(profile, each, False) for each in ("none", mazu)]
    assert ours <= plain + 1e-6
    assert profile != "bcm-1.0" or mazu == "consistent" or ours < plain / 2


@pytest.mark.slow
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
