"""A project in the P4 tutorials' layout, and `probe`."""

import json
import re
import shutil

import pytest

from tcamlab.core.errors import TcamlabError
from tcamlab.core.model.profile import load_profile
from tcamlab.testbed import Testbed
from tcamlab.testbed.probe import Probe, ProbedTable, as_profile
from tests.support import (
    ROOT,
    TCAMLAB,
    bench,
    inserts,
    isolated,
    nth_rule,
    own_program,
    profile_file,
    tcamlab,
)

ROUTER = ROOT / "tests/p4/compiled/router.json"


def project(folder, change=lambda entry: None):
    """Two routers with a host each."""
    hosts, switches = {}, {}
    for n, far in ((1, 2), (2, 1)):
        mac = f"08:00:00:00:0{n}:11"
        commands = [
            f"ip route add default via 10.0.{n}.9",
            f"ip neigh add 10.0.{n}.9 lladdr 08:00:00:00:00:09 dev eth0",
        ]
        hosts[f"h{n}"] = {"ip": f"10.0.{n}.1/24", "mac": mac, "commands": commands}
        switches[f"s{n}"] = {"runtime_json": f"s{n}-runtime.json"}
        entries = [
            {
                "table": "OurIngress.routes",
                "match": {"hdr.ip.to": [f"10.0.{net}.0", 24]},
                "action_name": "OurIngress.route",
                "action_params": {"mac": mac, "port": port},
            }
            for net, port in ((n, 1), (far, 2))
        ]
        change(entries[1])
        runtime = {"target": "bmv2", "bmv2_json": "build/router.json", "table_entries": entries}
        (folder / f"s{n}-runtime.json").write_text(json.dumps(runtime))
    links = [["h1", "s1-p1"], ["s2-p1", "h2"], ["s1-p2", "s2-p2", "3ms"]]
    (folder / "topology.json").write_text(
        json.dumps({"hosts": hosts, "switches": switches, "links": links})
    )
    return str(folder / "topology.json")


def test_entries_are_loaded_and_loaded_again_after_a_restart(tmp_path):
    with Testbed(topo=project(tmp_path), program=ROUTER) as net:
        assert net.switches == {"s1": 0, "s2": 1}
        assert net.ping("h1", "h2") == pytest.approx(6, abs=0.2)
        net.set_switch("s2", up=False)
        net.set_switch("s2", up=True)
        assert net.ping("h1", "h2")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda e: e.update(table="route"), r"table_entries\[1\]: unknown table 'route'"),
        (lambda e: e["action_params"].pop("mac"), "needs the parameter mac"),
        (lambda e: e["action_params"].update(port=999), "port takes a value of 9 bits"),
        (lambda e: e.update(match={"hdr.ip.to": "10.0.0.1"}), "a list of two"),
        (lambda e: e.update(match={"hdr.ip.to": ["10.0.1.0", 24]}), r"\[1\]: ALREADY_EXISTS"),
        (lambda e: e.update(timeout=3), "unknown key"),
    ],
)
def test_a_bad_entry_is_named(tmp_path, change, cause):
    with pytest.raises(TcamlabError, match=f"s1-runtime.json.*{cause}"):
        Testbed(topo=project(tmp_path, change), program=ROUTER).__enter__()


@pytest.mark.skipif(not shutil.which("p4c-bm2-ss"), reason="p4c is not on PATH")
def test_source_is_compiled_when_its_build_is_missing(tmp_path):
    shutil.copy(ROOT / "tests/p4/router.p4", tmp_path)
    with Testbed(topo=project(tmp_path)) as net:
        assert net.ping("h1", "h2")


@pytest.mark.mininet
def test_it_runs_live_on_the_tutorials_ports(target, tmp_path):
    flags = ["--topo", project(tmp_path), "--program", ROUTER, "--target", target]
    done = tcamlab("run", *flags, "--exec", "h1 ping -c1 h2; rules s2")
    assert done.returncode == 0, done.stderr
    assert "ttl=62" in done.stdout
    assert "127.0.0.1:50052" in done.stdout


@pytest.mark.parametrize("name", ["bcm-1.3", "bcm-1.0"])
async def test_probe_recovers_a_profile_and_leaves_the_table_as_it_was(name, tmp_path):
    async with bench(name, control_delay_ms=0.2) as switch:
        await switch.client.write(inserts([nth_rule(1, priority=9999)]))
        constants = await Probe(
            switch.client, ProbedTable(switch.client.schema, None), 5000, print
        ).run()
        assert [entry.rule for entry in await switch.client.read()] == [nth_rule(1, priority=9999)]
    (path := tmp_path / "probed.toml").write_text(as_profile(constants, 'a "switch"'))
    probed, real = load_profile(str(path)), load_profile(name)
    assert (probed.tcam.entries, probed.tcam.displaces) == (real.tcam.entries, "lower")
    assert bool(probed.tcam.first_group) == bool(real.tcam.first_group)
    for rules in (0, 100, 500):
        assert probed.insert.seconds(rules) == pytest.approx(real.insert.seconds(rules), rel=0.1)
    assert probed.modify.seconds(300) == pytest.approx(real.modify.seconds(300), rel=0.15)


async def probed(name, tmp_path, pipeline=None):
    async with bench(name, pipeline=pipeline, control_delay_ms=0.2) as switch:
        first, *others = ProbedTable.all(switch.client.schema)
        constants = await Probe(switch.client, first, 50_000, print, others).run()
        assert (await switch.client.read(), switch.forwarded) == ([], [])
    (path := tmp_path / "probed.toml").write_text(as_profile(constants, name))
    return load_profile(str(path))


@pytest.mark.slow
async def test_probe_recovers_tofinos_constants(tmp_path):
    real = {key: value for key, value, _ in load_profile("tofino").constants()}
    ours, other = [await probed("tofino", tmp_path, p) for p in (None, own_program("pipeline"))]
    found = {key: value for each in (other, ours) for key, value, _ in each.constants()}
    found["modify.min_ms"], found["delete.min_ms"] = (
        found["modify.base_ms"],
        found["delete.base_ms"],
    )
    keys = [key for key in real if key.startswith(("insert", "modify", "delete", "exact", "write"))]
    for key in (*keys, "lpm.min_ms", "tcam.entries", "tcam.entry_bits"):
        assert found[key] == pytest.approx(real[key], rel=0.15), key
    assert (ours.tcam.displaces, ours.data_plane.trails) == ("slots", False)


@pytest.mark.parametrize("name", ["hp-5406zl", "pica8-p3290"])
async def test_probe_detects_early_acknowledgements(name, tmp_path):
    found, real = (await probed(name, tmp_path)).data_plane, load_profile(name).data_plane
    assert (found.order, found.lag_ms) == (real.order, pytest.approx(real.lag_ms, rel=0.15))


@pytest.mark.mininet
def test_routes_cost_the_profiles_time_with_no_flag(target, tmp_path):
    flags = ["--topo", project(tmp_path), "--program", ROUTER, "--target", target]
    profile = profile_file(tmp_path, "[lpm]\nmin_ms = 300")
    command = "s1 table_add routes ask 10.9.0.0/16 =>; stats s1"
    done = isolated(*TCAMLAB, "run", *flags, "--profile", profile, "--exec", command)
    assert "tables of every switch: OurIngress.routes as LPM\n" in done.stdout
    assert "tables of s1: OurIngress.routes as LPM (3)" in done.stdout
    assert float(re.search(r"done in ([\d.]+) ms", done.stdout)[1]) >= 300
