import json
import subprocess
import sys

import pytest

from tcamlab.core.errors import TcamlabError
from tcamlab.testbed import Event, Scenario, Traffic, run
from tests.support import ROOT, as_people_save, tcamlab

FILE = """format = 1  # für später
topo = "ring:4"
duration_s = 2
[[traffic]]
flows = 6
[[events]]
at_s = 1
do = "link-down"
nodes = ["s1", "s2"]
"""


def test_files_as_people_save_them_read_the_same(tmp_path):
    scenarios = []
    for data in as_people_save(FILE):
        (path := tmp_path / "a.toml").write_bytes(data)
        scenarios.append(Scenario.read(path))
    assert scenarios[0] == scenarios[1] == scenarios[2]
    assert scenarios[0].events == (Event(at_s=1, do="link-down", nodes=("s1", "s2")),)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("flows", "flow", r"did you mean 'traffic\[0\].flows'"),
        ("duration_s", "duration", "did you mean 'duration_s'"),
        ('"s2"', '"s3"', r"events\[0\]: there is no link between s1 and s3"),
        ("at_s = 1", "at_s = 5", "past duration_s"),
        ("flows = 6", "flows = 60", "make 12 flows, not 60"),
        ("format = 1", "format = 2", "this release reads `format = 1`"),
        ("duration_s = 2", 'routing = "fabric"\nmazu = ["ro"]', "ro cannot work with fabric"),
        ("duration_s = 2", "variants.a.shadwo = true", "variants.a.*did you mean 'shadow'"),
    ],
)
def test_mistakes_are_refused_before_anything_runs(tmp_path, old, new, cause):
    (path := tmp_path / "a.toml").write_text(FILE.replace(old, new))
    with pytest.raises(TcamlabError, match=f"a.toml.*{cause}"):
        Scenario.read(path)


@pytest.mark.slow
def test_the_example_file_runs_and_its_folder_opens_without_it(tmp_path):
    (copy := tmp_path / "day.toml").write_bytes((ROOT / "scripts/bad_day.toml").read_bytes())
    done = tcamlab("experiment", copy, "--json", "--out", tmp_path / "out")
    plain, everything = json.loads(done.stdout)["rows"]
    assert (plain["variant"], plain["flows"], everything["unreachable"]) == ("plain", 70, 0)
    assert everything["setup_median_ms"] < plain["setup_median_ms"]
    copy.unlink()
    assert tcamlab("report", tmp_path / "out", "--json").stdout == done.stdout


def outcome(tmp_path, *events, **settings):
    traffic = Traffic(sources=("s1",), targets=("s2",), packets_per_s=10)
    settings = {
        "topo": "leafspine:2,3,6",
        "profile": "bcm-1.0",
        "timeouts": "static:60s",
        **settings,
    }
    return run(Scenario(traffic=(traffic,), events=events, duration_s=4, **settings), out=tmp_path)


@pytest.mark.parametrize("mazu", ["none", "all"])
def test_a_second_failure_during_the_update_a_dead_switch_and_recovery(tmp_path, mazu):
    result = outcome(
        tmp_path,
        Event(at_s=1, do="link-down"),
        Event(at_s=1.02, do="switch-down", nodes=("s4",)),
        Event(at_s=2.5, do="link-up"),
        Event(at_s=2.6, do="switch-up", nodes=("s4",)),
        mazu=mazu,
    )
    assert result.warnings == []
    assert 0 < result.rows[0]["outage_ms"] < 1500


def test_a_split_reports_the_unreachable_flows_and_restores_the_rest(tmp_path):
    events = [Event(at_s=1, do="link-down", nodes=("s3", far)) for far in ("s2", "s4")]
    scenario = Scenario(topo="ring:4", events=events, duration_s=2, mazu="all")
    result = run(scenario, out=tmp_path)
    assert (result.rows[0]["unreachable"], result.rows[0]["outage_ms"] < 200) == (6, True)
    [warning] = result.warnings
    assert "6 flows are unreachable" in warning
    assert "h1>h3" in warning


@pytest.mark.parametrize("clock", ["virtual", "live"])
def test_the_fixture(tcamlab_network, clock):
    net = tcamlab_network(clock=clock, topo="ring:3", timeouts="static:60s")
    assert net.ping("h1", "h2")
    net.set_link("s1", "s2", up=False)
    net.settle()
    assert net.ping("h1", "h2")
    assert (len(net.rules("s3")), net.stats()["s3"]["entries"]) == (2, 2)
    assert bool(net.addresses) == (clock == "live")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "said"), [("first_ping.py", "bcm-1.0"), ("tcam_sizing.py", "steered")]
)
def test_the_example_scripts(tmp_path, script, said):
    done = subprocess.run(
        [sys.executable, ROOT / "scripts" / script], capture_output=True, text=True, cwd=tmp_path
    )
    assert said in done.stdout, done.stderr
