"""What release 535285f wrote, and what was written for it, still works. Its files never change."""

import json
import shutil
from contextlib import closing
from pathlib import Path

import pytest

from tcamlab.core.model.profile import load_profile
from tcamlab.testbed import Scenario, Testbed, run
from tcamlab.testbed.check.record import Record
from tcamlab.testbed.experiments import find_experiment
from tcamlab.testbed.runner.plan import Plan
from tcamlab.testbed.sweep.run import Sweep
from tests.released.surface import surface
from tests.support import tcamlab

OLD = Path(__file__).with_name("535285f")


@pytest.fixture
def copy(tmp_path, monkeypatch):
    """A copy of the release's files, as the working directory."""
    monkeypatch.chdir(shutil.copytree(OLD, tmp_path / "old"))


def stored(path):
    return json.loads(Path(path).read_text())


def test_every_name_flag_and_setting_is_still_there():
    assert sorted(set((OLD / "api.txt").read_text().splitlines()) - set(surface())) == []


def test_its_profile_opens():
    profile = load_profile(str(OLD / "profile.toml"))
    assert (profile.tcam.displaces, profile.data_plane.lag_ms) == ("slots", 100)
    assert profile.punt.classes["arp"].packets_per_s == 100


def test_its_scenarios_open_and_keep_their_columns(tmp_path):
    assert Scenario.read(OLD / "scripts/light_load.toml").traffic
    assert Scenario.read(OLD / "scripts/hasty.toml").folder == str(OLD / "scripts")
    [row] = run(OLD / "cut.toml", out=tmp_path).rows
    assert row.keys() >= stored(OLD / "check/run.json")["rows"][0].keys() - {"profile"}


@pytest.mark.slow
@pytest.mark.parametrize("folder", ["check", "sweep"])
def test_its_run_folders_open_with_their_rows(copy, folder):
    done = tcamlab("report", folder, "--json")
    assert json.loads(done.stdout)["rows"] == stored(OLD / folder / "run.json")["rows"], done.stderr
    assert Path(folder, "report.html").exists()


async def test_its_record_opens_whole():
    folder = OLD / "check/traces/1"
    with closing(Record(folder)) as record:
        assert len(record) == len((folder / "events-network.jsonl").read_text().splitlines())


def test_its_sweep_is_resumed_with_no_point_measured_again(copy):
    plan = Plan.make(find_experiment("cut.toml"), {})
    old = stored("sweep/run.json") | {"versions": plan.new_run().versions}  # as on its own machine
    Path("sweep/run.json").write_text(json.dumps(old))
    sweep = Sweep(plan, 2, Path("sweep"))
    assert (sweep.folder.path, sweep.waiting) == (Path("sweep"), [])


def test_a_sweep_with_a_setting_that_it_lacked_is_another_sweep(copy):
    plan = Plan.make(find_experiment("cut.toml"), {"queue_size": [1]})
    old = stored("sweep/run.json") | {"versions": plan.new_run().versions}
    Path("sweep/run.json").write_text(json.dumps(old))
    assert Sweep(plan, 2, Path("sweep")).waiting == [0, 1]


@pytest.mark.live
def test_a_controller_is_told_all_that_its_network_file_held(tmp_path):
    command = ["sh", "-c", 'cp "$TCAMLAB_NETWORK" . && exec tcamlab controller']
    with Testbed(topo="linear:2", controller_command=command, folder=tmp_path) as net:
        old, new = stored(OLD / "network.json"), stored(tmp_path / "network.json")
        for name, address in net.addresses.items():
            old["switches"][name]["address"] = address
    assert {key: new[key] for key in old} == old


@pytest.mark.live
def test_its_example_controller_takes_a_network():
    command = ["python3", "hasty_controller.py", "--careful"]
    with Testbed(topo="ring:4", controller_command=command, folder=OLD / "scripts") as net:
        assert all(net.rules(switch) for switch in ("s1", "s2", "s3"))
