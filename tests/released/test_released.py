"""What was written for a release, or left by one, still works. Its files here never change."""

import asyncio
import json
import runpy
import subprocess
import sys
import zlib
from pathlib import Path

import pytest

from tcamlab.controller import DROP, Rule, rule
from tcamlab.core import program
from tcamlab.core.model.profile import load_profile
from tcamlab.core.p4runtime.client import Client
from tcamlab.core.rules import Action, Change, Match, Op
from tcamlab.testbed import run
from tcamlab.testbed.formats.programs import load_program
from tests.released.surface import surface
from tests.support import Hosts, in_switches, running

OLD = Path(__file__).with_name("0.1")
MANUAL = OLD / "manual"


def test_every_name_flag_and_setting_is_still_there():
    assert sorted(set((OLD / "api.txt").read_text().splitlines()) - set(surface())) == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "said"),
    [("first_ping.py", "bcm-1.0"), ("tcam_sizing.py", "steered"), ("failover.py", "outage_ms")],
)
def test_its_scripts_run(tmp_path, script, said):
    command = [sys.executable, OLD / "scripts" / script, "virtual"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert (done.returncode, said in done.stdout) == (0, True), done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("path", ["scripts/bad_day", "manual/scenarios", "manual/walkthrough"])
def test_its_scenarios_run_with_its_policy_and_keep_their_columns(tmp_path, path):
    rows = run(OLD / f"{path}.toml", out=tmp_path, timeouts=MANUAL / "thrifty.py").rows
    columns = "setup_p99_ms outage_ms lost_fraction peak_entries setup_median_ms flows interrupted"
    assert rows[0].keys() >= {*columns.split(), "unreachable"}
    assert all(row["lost_fraction"] < 0.2 for row in rows)


def test_its_profile_opens():
    profile = load_profile(str(MANUAL / "profiles.toml"))
    assert (profile.tcam.entries, profile.insert.seconds(100)) == (2048, pytest.approx(0.0075))


def test_its_manuals_examples_run(tcamlab_network, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert len(runpy.run_path(MANUAL / "running.py")["outcome"].rows) == 2
    runpy.run_path(MANUAL / "fixture.py")["test_a_ring_survives_a_cut"](tcamlab_network)
    net = tcamlab_network(apps=["routing", str(MANUAL / "scan_blocker.py")])
    assert net.ping("h1", "h2")


@pytest.mark.parametrize("techniques", ["timeouts", "shadow+timeouts"])
def test_its_values_of_techniques_give_one_row_each(tmp_path, techniques):
    small = {"short_flows_per_s": 10, "long_flows": 2}
    [row] = run("compare", out=tmp_path, techniques=techniques, **small).rows
    assert row["techniques"] == techniques


async def leave_behind(network, rules):
    """As release 0.1's controller did, with s1 to s2 cut, and a DROP of one of its apps."""
    old = load_program(OLD / "program/switch.json")
    await network.control.stop()
    await network.set_link("s1", "s2", False)
    await asyncio.sleep(0.01)
    for name, device_id in network.topology.switches.items():
        client = Client(network.devices[name], device_id)
        await client.become_primary()
        await client.set_pipeline(old, zlib.crc32(old.device_config))
        await client.write(Change(Op.MODIFY if r.is_default else Op.INSERT, r) for r in rules[name])
        client.close()
    await asyncio.sleep(0.01)


def as_rule(table, value, mask, priority, action, args, timeout_ns, metadata):
    match, action = Match(int(value, 16), int(mask, 16)), Action(action, tuple(args))
    return Rule(table, match, priority, action, timeout_ns, metadata.encode(), 0, not priority)


@pytest.mark.parametrize("mode", ["shortest", "tunnels", "fabric", "learning"])
async def test_the_rules_that_its_controller_left_are_adopted(mode):
    left = json.loads((OLD / "left-in-switches.json").read_text())[mode]
    rules = {name: [as_rule(*each) for each in found] for name, found in left.items()}
    block = rule(DROP, priority=5000, ether_type=0x0800, ipv4_src="10.0.0.1", ipv4_dst="10.0.0.4")
    rules["s1"].append(block)
    options = {"apps": [mode]} if mode == "learning" else {"routing": mode}
    async with running("ring:4", **options) as network:
        await leave_behind(network, rules)
        await network.restart_controller()
        await network.settle(0.5)
        tables, hosts = network.controller.view.tables, Hosts(network)
        owners = {(table.owner(r), r == block) for table in tables.values() for r in table}
        assert owners == {("learning" if mode == "learning" else "routing", False), (None, True)}
        # Only the fabric needs the newer program, and so has to write its rules again.
        written = sum(each["updates"] for each in network.controller.stats()["switches"].values())
        assert (
            bool(written)
            == (mode == "fabric")
            == (program.DETOURS in network.targets["s1"].engine.tables)
        )
        for a, b, up in (("s1", "s2", True), ("s3", "s4", False)):
            assert await hosts.unreachable() == [("h1", "h4")]
            await network.set_link(a, b, up)
            await network.settle(0.5)
        assert await hosts.unreachable() == [("h1", "h4")]
        assert block in (await in_switches(network))[0]["s1"]
