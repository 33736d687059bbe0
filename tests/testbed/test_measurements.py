"""A scenario's figures cannot hide a failure, and techniques do not make them worse."""

import csv
from random import Random

import pytest

from tcamlab.testbed import Event, Scenario, Traffic, run
from tcamlab.testbed.experiments import robustness
from tests.support import ROOT, profile_file, rows_of

FILES = ROOT / "tests/data/scenarios"


def rows(name, *variants, **settings):
    chosen = {"variant": list(variants)} if variants else {}
    return rows_of(str(FILES / f"{name}.toml"), **chosen, **settings)


def test_a_harmless_early_event_hides_no_outage():
    plain, *with_early_events = rows("outage-hidden")
    assert {row["outage_ms"] for row in with_early_events} == {plain["outage_ms"]}
    assert 500 < plain["outage_ms"] < plain["total_outage_ms"] / 10


def test_an_outage_needs_no_event(tmp_path):
    slow = profile_file(tmp_path, "[insert]\nmin_ms = 200\n")
    steady = Traffic(sources=("h1",), targets=("h2",), packets_per_s=2)
    crowd = Traffic(sources=("h3",), start_s=0.9, packets=1, arrivals_per_s=1000)
    scenario = Scenario(
        topo="single:6", profile=slow, timeouts="static:100ms", traffic=(steady, crowd)
    )
    [row] = run(scenario, out=tmp_path / "run").rows
    assert 800 < row["outage_ms"] < 1000
    assert row["lost_fraction"] == 0


def test_setup_does_not_depend_on_how_long_the_run_is():
    found = rows("setup-is-run-length")
    assert {(row["setup_p99_ms"], row["setup_median_ms"]) for row in found} == {(None, 3.06)}
    assert {row["never_delivered"] for row in found} == {26}


def test_a_packet_that_a_slow_switch_still_holds_is_not_lost(tmp_path):
    slow = profile_file(tmp_path, "[insert]\nmin_ms = 3000\n")
    scenario = Scenario(topo="single:2", profile=slow, traffic=(Traffic(packets=1),))
    short, long = run(scenario, out=tmp_path / "run", duration_s=[0.2, 20]).rows
    assert short["setup_p99_ms"] == long["setup_p99_ms"] > 5000
    assert short["never_delivered"] == 0


def test_flows_that_deliver_nothing_are_counted_and_named(tmp_path):
    outcome = run(FILES / "blackhole-silent.toml", out=tmp_path)
    assert outcome.rows[0]["never_delivered"] == 2
    assert outcome.warnings == ["2 flows never delivered a packet: h10>h15 h3>h10"]


def test_being_cut_off_in_the_end_hides_no_earlier_outage(tmp_path):
    steps = ((1, "link-down"), (1.5, "link-up"), (2, "link-down"))
    events = [Event(at_s=at, do=do, nodes=("s1", "s2")) for at, do in steps]
    [row] = run(Scenario(topo="linear:2", events=events), out=tmp_path).rows
    assert (row["unreachable"], row["outage_ms"]) == (2, pytest.approx(500, abs=51))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_every_lost_packet_has_one_cause(tmp_path, seed):
    (app := tmp_path / "block.py").write_text(
        "from tcamlab.controller import *\n"
        "class Block(App):\n"
        "    def on_topology(self, net):\n"
        "        yield Install('s2', rule(DROP, priority=5000, ipv4_src='10.0.0.3'))\n"
    )
    rng = Random(seed)
    events = [
        Event(at_s=rng.uniform(0.1, 1), do="restart-controller", downtime_s=0.2),
        Event(at_s=rng.uniform(0.1, 1), do="switch-down", nodes=("s4",)),
        Event(at_s=rng.uniform(0.1, 1), do="move-host", nodes=("h1", "s3")),
        Event(at_s=1.2, do="switch-up", nodes=("s4",)),
    ]
    scenario = Scenario(
        topo="ring:4,2",
        profile="bcm-1.0",
        tcam_size=24,
        timeouts="static:1s",
        routing=["shortest", "tunnels", "fabric"][seed % 3],
        shadow=seed > 3,
        apps=("routing", str(app)),
        duration_s=1.5,
        events=events,
    )
    folder = run(scenario, out=tmp_path / "run", seed=seed).report.parent
    flows, drops = (
        list(csv.DictReader((folder / f"samples-{name}.csv").read_text().splitlines()))
        for name in ("flows", "drops")
    )
    causes = {each["cause"]: int(each["packets"]) for each in drops}
    assert sum(causes.values()) == sum(int(f["sent"]) - int(f["received"]) for f in flows)
    assert {"dropped_by_rule", "failed_switch"} <= causes.keys()
    assert "unexplained" not in causes


def test_a_restart_after_a_failover_changes_no_outage():
    assert {round(row["outage_ms"]) for row in rows("restart-after-failover", duration_s=6)} == {
        250
    }


@pytest.mark.slow
def test_compare_gives_its_gain_over_the_best_simple_baseline(tmp_path):
    techniques, small = (
        ["none", "fixed", "smarttime", "all"],
        {"short_flows_per_s": 40, "long_flows": 8},
    )
    outcome = run("compare", out=tmp_path, techniques=techniques, link="edge", **small)
    none, fixed, smarttime, everything = outcome.rows
    best = min(none["setup_p99_ms"], fixed["least_setup_p99_ms"], smarttime["setup_p99_ms"])
    assert fixed["least_outage_ms"] <= none["outage_ms"]
    assert f"{best / everything['setup_p99_ms']:.4g}" in outcome.report.read_text()
    assert everything["setup_p99_ms"] < best / 5


@pytest.mark.slow
def test_the_default_policy_is_no_burden_when_an_edges_link_fails():
    found = rows("compare-edge-link", "none", timeouts=["steered", "smarttime", "static:1s"])
    steered, *simple = (row["outage_ms"] for row in found)
    [everything] = rows("compare-edge-link", "all")
    assert max(steered, everything["outage_ms"]) <= 1.5 * min(simple) + 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "plain", "others"),
    [
        ("spine-down", "plain", ["mazu", "fabric", "everything"]),
        ("failover-ablation", "plain-bcm13", ["mazu-bcm13"]),
        ("leafspine-flap-bcm-1.3-heavy", "plain", ["mazu", "fabric"]),
    ],
)
def test_no_technique_is_clearly_worse_than_plain_routing(name, plain, others):
    without, *with_them = rows(name, plain, *others)
    for row in with_them:
        assert robustness.verdict(without, row) != "loss"
        assert row["total_outage_ms"] <= without["total_outage_ms"]


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"setup_p99_ms": 2.9}, "tie"),
        ({"setup_p99_ms": 3.1}, "loss"),
        ({"setup_p99_ms": None}, "loss"),
        ({"outage_ms": 80}, "tie"),
        ({"outage_ms": 120, "setup_p99_ms": 0.5}, "loss"),
        ({"lost_fraction": 0.0}, "win"),
    ],
)
def test_clearly_worse_needs_both_a_share_and_an_amount(changes, expected):
    plain = {"setup_p99_ms": 2, "outage_ms": 40, "lost_fraction": 0.01}
    assert robustness.verdict(plain, plain | changes) == expected


def test_robustness_counts_each_case_once():
    [row] = rows_of("robustness", technique="shadow", cases=2, profile="bcm-1.0")
    assert (row["wins"], row["ties"], row["losses"]) == (2, 0, 0)
    assert 1 < row["setup_gain_worst"] <= row["setup_gain_median"] <= row["setup_gain_best"]
