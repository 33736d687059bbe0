"""The frame: settings, run folders and reports; and the switch model against published figures."""

import csv
import json
import signal
import subprocess

import pytest

from tcamlab.core.errors import Code, RpcError
from tcamlab.testbed import run
from tcamlab.testbed.experiments import MODULES
from tests.support import ROOT, TCAMLAB, assert_refused, profile_file, rows_of, tcamlab

SMALL = [
    "write-latency",
    "--set",
    "profile=bcm-1.3",
    "--set",
    "operation=insert",
    "--set",
    "burst=100",
]


def test_the_list_has_every_experiment_with_its_settings():
    listed = json.loads(tcamlab("experiment", "--json").stdout)["experiments"]
    assert list(listed) == list(MODULES)
    assert listed["inbound-latency"]["flows_per_s"] == [100, 200]


@pytest.mark.slow
def test_a_run_is_repeatable_complete_and_never_overwritten(tmp_path):
    first, second = (tcamlab("experiment", *SMALL, "--json", "--out", tmp_path) for _ in range(2))
    assert first.returncode == second.returncode == 0, first.stderr + second.stderr
    assert first.stdout == second.stdout
    result = json.loads(first.stdout)
    assert list(result) == ["format", "experiment", "settings", "rows"]
    assert [row["order"] for row in result["rows"]] == ["same", "increasing", "decreasing"]
    [inner] = [path for path in tmp_path.iterdir() if (path / "run.json").exists()]
    for name in ("run.json", "rows.csv", "samples-rules.csv", "report.html", "cdf-1.svg"):
        assert (tmp_path / name).read_bytes() == (inner / name).read_bytes()
    assert "http" not in (inner / "report.html").read_text()
    assert tcamlab("report", inner, "--json").stdout == first.stdout


def test_another_seed_gives_other_numbers():
    settings = {"profile": "intel", "operation": "insert", "burst": 400}
    assert rows_of("write-latency", seed=1, **settings) != rows_of(
        "write-latency", seed=2, **settings
    )


@pytest.mark.slow
def test_an_interrupted_run_keeps_its_rows(tmp_path):
    command = [*TCAMLAB, "experiment", "write-latency", "--out", tmp_path]
    with subprocess.Popen(
        command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    ) as process:
        assert any(line.startswith("[3/") for line in process.stderr)
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.stderr.read()
    stored = json.loads((tmp_path / "run.json").read_text())
    assert (process.returncode, stored["status"], len(stored["rows"]) >= 2) == (
        130,
        "interrupted",
        True,
    )
    assert "interrupted" in (tmp_path / "report.html").read_text()


def test_users_names_stay_text(tmp_path):
    name = "=1+<img src=x>$\\alpha$.toml"
    profile_file(tmp_path, 'extends = "intel"', name.removesuffix(".toml"))
    done = tcamlab(
        "experiment",
        *SMALL[:1],
        *SMALL[3:],
        "--set",
        f"profile={name}",
        "--set",
        "occupancy=0",
        "--out",
        "out",
        cwd=tmp_path,
    )
    assert done.returncode == 0, done.stderr
    assert "<img src=x>" not in (tmp_path / "out/report.html").read_text()
    with (tmp_path / "out/rows.csv").open() as rows:
        assert next(csv.DictReader(rows))["profile"] == f"'{name}"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["write-latncy"], ["did you mean 'write-latency'"]),
        (["write-latency", "--set", "brust=5"], ["brust", "did you mean 'burst'"]),
        (["write-latency", "--set", "burst=0"], ["burst", "greater than or equal to 2"]),
        (["write-latency", "--set", "profile=nowhere.toml"], ["nowhere.toml"]),
        (["fabric-state", "--clock", "live"], ["only with --clock virtual"]),
    ],
)
def test_bad_settings_are_refused_before_anything_starts(tmp_path, arguments, words):
    assert_refused(tcamlab("experiment", *arguments, cwd=tmp_path), *words)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    "folder", sorted(ROOT.glob("tests/released/*/run")), ids=lambda p: p.parent.name
)
def test_stored_run_folders_still_open(folder, tmp_path):
    for path in folder.iterdir():
        (tmp_path / path.name).write_bytes(path.read_bytes())
    rows = json.loads(tcamlab("report", tmp_path, "--json").stdout)["rows"]
    assert rows == json.loads((folder / "run.json").read_text())["rows"]
    assert (tmp_path / "cdf.svg").exists()


@pytest.mark.parametrize("profile", ["bcm-1.0", "bcm-1.3", "intel"])
def test_bursts_into_an_empty_table_match_the_published_figures(profile):
    bursts = [800] if profile == "intel" else [100, 200]
    for row in rows_of(
        "write-latency", profile=profile, operation="insert", burst=bursts, occupancy=0, runs=2
    ):
        if row["published_ms"]:
            assert row[f"{row['published_as']}_ms"] == pytest.approx(row["published_ms"], rel=0.05)


@pytest.mark.slow
def test_writes_give_punts_a_long_tail_and_the_proxy_takes_it_away():
    quiet, busy, proxied = rows_of("inbound-latency", flows_per_s=200, flows=4000)
    for row in (quiet, busy):
        assert row["mean_ms"] == pytest.approx(row["published_mean_ms"], rel=0.25)
        assert row["median_ms"] == pytest.approx(row["published_median_ms"], rel=0.25)
    assert proxied["p99_ms"] < 1 < 100 < busy["p99_ms"]


def test_an_error_among_a_measurements_tasks_is_reported_as_itself(tmp_path, monkeypatch):
    async def cut_off(*_):
        raise RpcError(Code.UNAVAILABLE, "the switch has gone")

    monkeypatch.setattr("tcamlab.testbed.traffic.pings.Pinger.ping", cut_off)
    with pytest.raises(RpcError, match="the switch has gone"):
        run("line-setup", out=tmp_path, hops=1, cores=1, hosts=4, flows_per_s=3)
