import math
from random import Random

import pytest

from tcamlab.controller import Removal
from tcamlab.controller.timeouts import policy_factory
from tcamlab.controller.timeouts.policy import History
from tcamlab.core.errors import TcamlabError
from tcamlab.core.model.profile import load_profile
from tcamlab.testbed import Testbed
from tests.support import rows_of, shared_data


@pytest.mark.parametrize(("active_s", "then"), [(0, 0.1), (100, 10)])
def test_smarttime_doubles_to_its_cap_and_resets_flows_that_mostly_idle(active_s, then):
    policy, timeouts = policy_factory("smarttime")(100, Random(1)), []
    for _ in range(9):
        timeouts.append(timeout := policy.timeout("flow"))
        policy.removed("flow", Removal(timeout + active_s, timeout, 1, evicted=False))
    assert timeouts == pytest.approx([0.1, 0.2, 0.4, 0.8, 1.6, 3.2, 6.4, 10, then])


def test_smarttime_fifo_evicts_the_oldest_flow_with_a_bad_hold_factor():
    policy, victims = policy_factory("smarttime:fifo")(3, Random(1)), []
    for flow, idle_s in (("busy", 0.1), ("idle", 0.9)):
        policy.timeout(flow)
        policy.removed(flow, Removal(1, idle_s, 5, evicted=False))
    for flow in ("busy", "idle", "new"):
        policy.timeout(flow)
        policy.installed.add(flow)
    assert policy.victim() is None
    policy.occupancy = 3
    while victim := policy.victim():
        victims.append(victim)
        policy.installed.discard(victim)
    assert victims == ["idle", "new"]


@pytest.mark.parametrize("name", ["smarttime", "steered"])
def test_history_is_bounded(name, monkeypatch):
    monkeypatch.setattr(History, "LIMIT", 50)
    policy = policy_factory(name)(100, Random(1))
    for flow in range(500):
        policy.timeout(flow)
    assert list(policy.history) == list(range(450, 500))


def test_only_static_drops_and_the_others_evict_instead():
    small = {"workload": "churn", "tcam_size": 20, "duration_s": 5}
    static, *evicting = rows_of("timeouts", policy=["static:5s", "random:5s", "fifo:5s"], **small)
    assert (static["evictions"], static["peak_entries"], static["drops"] > 0) == (0, 20, True)
    assert [(row["drops"], row["evictions"] > 0) for row in evicting] == [(0, True)] * 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("workload", "margin"), [("bursty", 1), ("periodic", 1), ("zipf", 1), ("scan", 1)]
)
def test_steered_beats_the_rest_or_under_a_scan_comes_close(workload, margin):
    policies = ["steered", "smarttime", "static:1s", "random:5s"]
    steered, *others = rows_of(
        "timeouts",
        seed=77,
        workload=workload,
        policy=policies,
        scale=100,
        tcam_size=45,
        duration_s=40,
        belady=True,
    )
    assert steered["belady_misses"] < steered["cost"] < margin * min(row["cost"] for row in others)


def timeouts_of(policy, gap_s):
    """Of flows that each come back after this gap, for ever, or with None, of flows that do not."""
    policy.occupancy, chosen = 100, []
    for turn in range(60):
        start = turn * (gap_s or 1)
        policy.now = start
        flows = [(n, None if gap_s else turn) for n in range(20)]
        chosen = [policy.timeout(flow) for flow in flows]
        for flow, timeout in zip(flows, chosen, strict=True):
            if timeout > (gap_s or math.inf):
                return chosen
            policy.now = start + timeout
            policy.removed(flow, Removal(timeout, timeout, 0, evicted=False))
    return chosen


@pytest.mark.parametrize("shadow", [False, True])
def test_steered_holds_a_rule_only_as_long_as_it_is_worth_on_this_hardware(shadow):
    def policy(name):
        profile = load_profile(name).behind_software() if shadow else load_profile(name)
        return policy_factory("steered", profile)(profile.tcam.entries, Random(1))

    assert max(timeouts_of(policy("bcm-1.0"), None)) <= 0.1
    assert min(timeouts_of(policy("bcm-1.0"), 0.3)) > 0.3
    assert max(timeouts_of(policy("bcm-1.0"), 8)) < 8 < min(timeouts_of(policy("bcm-1.3"), 8))


@pytest.mark.slow
def test_the_public_trace_gives_the_independent_models_figures():
    trace = (str(shared_data("traces/uni1-excerpt.pcap.gz")),)
    static, steered = rows_of(
        "replay", captures=trace, policy=["static:5s", "steered"], tcam_size=750
    )
    assert static["misses"] == pytest.approx(6309, rel=0.01)
    assert (static["packets"], static["peak_entries"]) == (502_700, 664)
    assert steered["cost"] < static["cost"]


def test_a_users_policy_is_loaded_and_one_that_fails_does_no_harm(tmp_path, caplog):
    path = tmp_path / "mine.py"
    head = "from tcamlab.controller import TimeoutPolicy\nclass Mine(TimeoutPolicy):\n"
    small = {"workload": "churn", "duration_s": 3}
    for body, same in (("return 0.25", "static:250ms"), ("return 1 / 0", "static:5s")):
        path.write_text(f"{head}    def timeout(self, flow):\n        {body}\n")
        mine, built_in = rows_of("timeouts", policy=[str(path), same], **small)
        assert mine["cost"] == built_in["cost"]
    assert "ZeroDivisionError" in caplog.text


@pytest.mark.parametrize("spec", ["static", "static:5", "static:0ms", "lru:5s"])
def test_a_bad_policy_shows_a_good_one(spec):
    with pytest.raises(TcamlabError, match="static:5s"):
        policy_factory(spec)


@pytest.mark.parametrize("profile", ["bcm-1.0", "bcm-1.3"])
def test_in_an_empty_table_the_default_policy_bridges_the_gap_between_pings(profile):
    with Testbed(topo="linear:3", profile=profile) as net:
        first = net.ping("h1", "h3")
        net.sleep(1)
        assert net.ping("h1", "h3") < first / 5
