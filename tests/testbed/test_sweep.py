import json
import signal
import subprocess
import sys
from contextlib import ExitStack

import pytest

from tcamlab.testbed.results.intervals import summarise
from tests.support import TCAMLAB, tcamlab, wait_for

SWEEP = [
    "sweep",
    "timeouts",
    "--seeds",
    "6",
    "--json",
    "--set",
    "workload=churn",
    "--set",
    "policy=steered,random:5s",
    "--set",
    "duration_s=15",
]


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    return json.loads(tcamlab(*SWEEP, "--out", tmp_path_factory.mktemp("sweep")).stdout)["rows"]


def points(folder):
    return {path.name: path.stat().st_mtime_ns for path in folder.glob("point-*.json")}


def test_intervals_are_students():
    summary = summarise([{"x": value} for value in (1, 2, 3, 4, 5, 6)])
    assert summary == {"x": 3.5, "x_ci95": pytest.approx(1.963, abs=0.003)}


@pytest.mark.slow
def test_an_interrupted_sweep_resumes_without_redoing_points(tmp_path, expected):
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([*TCAMLAB, *SWEEP, "--jobs", "1", "--out", tmp_path], **quiet) as sweep:
        wait_for(lambda: len(points(tmp_path)) >= 2, 60)
        sweep.send_signal(signal.SIGINT)
    before = points(tmp_path)
    assert (sweep.returncode, len(before) < 12) == (130, True)
    assert json.loads(tcamlab(*SWEEP, "--out", tmp_path).stdout)["rows"] == expected
    assert before.items() < points(tmp_path).items()
    assert (expected[0]["seeds"], expected[0]["cost_ci95"] > 0) == (6, True)


@pytest.mark.slow
def test_a_point_that_fails_or_kills_its_process_does_not_sink_the_rest(tmp_path):
    policies = ["static:1s"]
    for name, body in (("raises", "raise KeyError('no')"), ("dies", "import os; os._exit(1)")):
        policies.append(str(tmp_path / f"{name}.py"))
        (tmp_path / f"{name}.py").write_text(
            "from tcamlab.controller import TimeoutPolicy\n"
            f"class P(TimeoutPolicy):\n  def __init__(self, *_): {body}\n"
        )
    settings = [f"--set=policy={policy}" for policy in reversed(policies)]
    done = tcamlab(
        "sweep",
        "timeouts",
        "--seeds=1",
        "--json",
        "--set=workload=churn",
        "--set=duration_s=2",
        *settings,
        cwd=tmp_path,
    )
    assert [row["seeds"] for row in json.loads(done.stdout)["rows"]] == [0, 0, 1]
    assert (done.returncode, "its process died" in done.stderr, "KeyError" in done.stderr) == (
        1,
        True,
        True,
    )


@pytest.mark.slow
def test_dask_gives_the_same_rows_though_a_worker_is_killed(tmp_path, expected):
    with ExitStack() as stack:

        def start(*command, **options):
            options = {"stderr": subprocess.DEVNULL, "cwd": tmp_path, **options}
            process = stack.enter_context(subprocess.Popen(command, **options))
            stack.callback(process.kill)
            return process

        local, listing = (
            ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
            tmp_path / "scheduler.json",
        )
        start(
            sys.executable,
            "-m",
            "distributed.cli.dask_scheduler",
            *local,
            "--port",
            "0",
            "--scheduler-file",
            listing,
        )
        wait_for(lambda: listing.exists() and listing.read_text().rstrip().endswith("}"), 60)
        address = json.loads(listing.read_text())["address"]
        workers = [
            start(
                sys.executable,
                "-m",
                "distributed.cli.dask_worker",
                address,
                *local,
                "--nthreads",
                "1",
                "--no-nanny",
                "--local-directory",
                tmp_path,
            )
            for _ in range(2)
        ]
        sweep = start(
            *TCAMLAB, *SWEEP, "--scheduler", address, "--out", "out", stdout=subprocess.PIPE
        )
        wait_for(lambda: len(points(tmp_path / "out")) >= 2, 90)
        workers[0].kill()
        assert len(points(tmp_path / "out")) < 12
        assert json.loads(sweep.communicate(timeout=120)[0])["rows"] == expected


@pytest.mark.slow
def test_assumed_names_the_constant_that_moves_the_result_and_swaps_the_variants(tmp_path):
    (tmp_path / "a.toml").write_text(
        "format = 1\n[insert]\nmin_ms.published = 1\n[punt]\nlatency_ms = 10\nqueue = 500"
    )
    (tmp_path / "b.toml").write_text("format = 1\n[punt]\nlatency_ms.published = 15")
    (tmp_path / "s.toml").write_text(
        'format = 1\ntopo = "single:2"\nduration_s = 0.2\n'
        '[variants.a]\nprofile = "a.toml"\n[variants.b]\nprofile = "b.toml"\n'
    )
    flags = ["--assumed", "--seeds", 1, "--json", "--out", tmp_path / "run"]
    done = tcamlab("sweep", tmp_path / "s.toml", *flags)
    found = {
        row["constant"].split()[-1]: (row["moves_result"], row["changes_ranking"])
        for row in json.loads(done.stdout)["conclusions"]
        if "a.toml" in row["constant"]
    }
    assert found == {"punt.latency_ms": (True, True), "punt.queue": (False, False)}
