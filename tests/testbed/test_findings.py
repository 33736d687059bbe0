"""Each planted fault gets its finding and no other, on the virtual clock."""

import asyncio
import json
from contextlib import closing
from random import Random

import pytest

from tcamlab.core.clock.virtual_loop import run_virtual
from tcamlab.core.errors import TcamlabError
from tcamlab.core.rules import Op
from tcamlab.testbed import Scenario, Traffic, run
from tcamlab.testbed.backends.virtual import VirtualNetwork
from tcamlab.testbed.check.explain import explain
from tcamlab.testbed.check.record import Record
from tcamlab.testbed.network.options import NetworkOptions
from tcamlab.testbed.scenario.flows import Flows
from tests.planted import PROFILES, Planted, filler
from tests.support import ROOT, tcamlab


async def record(folder, kind, mended, profile, act=None):
    options = NetworkOptions(topo="ring:4", profile=profile, controller=None, trace=folder)
    async with VirtualNetwork(options) as network:
        ids = network.topology.switches
        devices = {name: (device, ids[name]) for name, device in network.devices.items()}
        planted = Planted(devices, network.topology.as_dict(), mended)
        await planted.prepare(kind)
        await asyncio.sleep(0.5)
        flows, rate = Flows(network), 5000 if kind == "punt-drops" else 100
        flows.add(Traffic(sources=["h1"], targets=["h3"], packets_per_s=rate), 0, 2, Random(1))
        playing = asyncio.create_task(flows.play())
        await asyncio.sleep(0.5)
        took_ms = await (act(network, planted) if act else planted.work(kind))
        await playing
        await asyncio.sleep(1)
        flows.record()
    return took_ms


def findings_of(folder):
    with closing(Record(folder)) as found:
        return explain(found)[0]


def checked(folder, kind, mended=False, profile=None, act=None):
    took_ms = run_virtual(record(folder, kind, mended, profile or PROFILES[kind], act))
    return findings_of(folder), took_ms


@pytest.mark.parametrize("kind", PROFILES)
def test_a_fault_gets_its_finding_and_its_twin_none(tmp_path, kind):
    [finding], slow_ms = checked(tmp_path / "faulty", kind)
    none, quick_ms = checked(tmp_path / "mended", kind, mended=True)
    switch = "s1" if kind in ("loop", "punt-drops") else "s4"
    assert (finding.kind, finding.profile, finding.switch, none) == (
        kind,
        PROFILES[kind],
        switch,
        [],
    )
    if kind in ("displacement", "slow-modify", "small-writes", "polling"):
        assert finding.saving_ms == pytest.approx(slow_ms - quick_ms, rel=0.15)


@pytest.mark.parametrize(
    ("kind", "said"),
    [
        ("black-hole", "with s1's `modify tcam ipv4_dst=10.0.0.3"),
        ("black-hole", "behind 120 inserts"),
        ("loop", "round s"),
        ("table-full", "1,600 entries would have done"),
        ("punt-drops", "a second would have done"),
    ],
)
def test_a_finding_gives_the_cause(tmp_path, kind, said):
    [finding], _ = checked(tmp_path, kind)
    assert said in finding.cost + finding.evidence + finding.remedy


def test_waiting_for_acknowledgements_is_not_enough_where_they_are_early(tmp_path):
    [finding], _ = checked(tmp_path, "black-hole", mended=True, profile="hp-5406zl")
    assert "after it was acknowledged" in finding.evidence
    assert "Wait out its bound" in finding.remedy


@pytest.mark.parametrize("repairs", [False, True])
def test_a_failed_link_is_a_finding_only_if_it_is_never_repaired(tmp_path, repairs):
    async def act(network, planted):
        await network.set_link("s1", "s2", False)
        await asyncio.sleep(0.05)
        if repairs:
            await planted.black_hole()

    found, _ = checked(tmp_path, "black-hole", mended=True, act=act)
    assert [(each.kind, each.switch) for each in found] == [("black-hole", "s1")] * (not repairs)


def test_a_black_hole_is_found_after_a_link_has_returned(tmp_path):
    async def act(network, planted):
        await network.set_link("s1", "s4", False)
        await network.set_link("s1", "s4", True)
        await planted.black_hole()

    found, _ = checked(tmp_path, "black-hole", act=act)
    assert [(each.kind, each.switch) for each in found] == [("black-hole", "s4")]


def test_deleted_rules_do_not_count_toward_the_size_that_would_have_done(tmp_path):
    async def act(network, planted):
        for op in (Op.INSERT, Op.DELETE):
            await planted.s["s4"].write(filler(10, lambda n: 11, op))
        await planted.table_full()

    [finding], _ = checked(tmp_path, "table-full", act=act)
    assert "1,600 entries would have done" in finding.remedy


@pytest.mark.slow
@pytest.mark.parametrize("profile", ["bcm-1.3", "tofino", "hp-5406zl", "pica8-p3290"])
def test_our_controller_gets_no_finding_on_a_bad_day(tmp_path, profile):
    run(Scenario.read(ROOT / "scripts/bad_day.toml"), out=tmp_path, profile=profile)
    assert [findings_of(each) for each in (tmp_path / "traces").iterdir()] == [[], []]


def test_a_stored_record_of_format_1_still_opens():
    assert [each.kind for each in findings_of(ROOT / "tests/data/records/1")] == ["loop"]


def test_explain_prints_json_and_exports_for_perfetto(tmp_path):
    checked(tmp_path, "displacement")
    done = tcamlab("explain", tmp_path, "--json", "--perfetto", tmp_path / "p.json")
    assert [each["kind"] for each in json.loads(done.stdout)["findings"]] == ["displacement"]
    events = json.loads((tmp_path / "p.json").read_text())["traceEvents"]
    assert sum(each["ph"] == "X" for each in events) == 123
    assert min(each.get("ts", 0) for each in events) >= 0


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda text: text[:-20], None),
        (lambda text: text.replace('"format":1', '"format":2'), "has format 2"),
        (lambda text: text.replace('{"event":"write"', "{oops", 1), "this is not an event"),
        (lambda text: text.replace('"cost_ms"', '"cost"'), "is damaged"),
    ],
)
def test_a_record_that_was_cut_short_is_read_and_a_damaged_one_refused(tmp_path, change, said):
    checked(tmp_path, "displacement")
    [path] = tmp_path.glob("*.jsonl")
    path.write_text(change(path.read_text()))
    if said:
        with pytest.raises(TcamlabError, match=said):
            findings_of(tmp_path)
    else:
        assert len(findings_of(tmp_path)) == 1


def test_a_refused_update_is_a_warning(tmp_path):
    async def act(network, planted):
        with pytest.raises(TcamlabError):
            await planted.route("s1", "s2")

    assert checked(tmp_path, "loop", act=act)[0] == []
    with closing(Record(tmp_path)) as found:
        [warning] = explain(found)[1]
    assert warning.endswith("at 0.50 s: ALREADY_EXISTS: the entry exists")
