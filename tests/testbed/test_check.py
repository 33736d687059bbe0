"""`tcamlab check` and `controller_command`, with real processes and real gRPC."""

import json
import os
import shutil
from pathlib import Path

import pytest

from tcamlab.core.errors import TcamlabError
from tcamlab.testbed import Testbed, run
from tcamlab.testbed.network import external_controller
from tests.support import ROOT, assert_refused, tcamlab, wait_for
from tests.testbed.test_findings import checked

pytestmark = pytest.mark.alone

HOSTILE = "</script></pre><img src=x onerror=\"document.title='hacked'\">"


def scenario(folder, command, more=""):
    (path := folder / "scenario.toml").write_text(
        f'format = 1\ntopo = "ring:4"\nduration_s = 1.2\n'
        f"controller_command = {json.dumps(command)}\n"
        f'{more}\n[[traffic]]\nsources = ["h1"]\ntargets = ["h3"]\npackets_per_s = 100\n'
    )
    return path


def planted(folder, *words):
    return scenario(folder, ["python3", "-m", "tests.planted", *words], f'folder = "{ROOT}"')


@pytest.mark.parametrize(
    "flags",
    [["--clock", "wall"], pytest.param(["--clock", "live"], marks=pytest.mark.mininet)],
    ids=["wall", "live"],
)
def test_a_black_hole_is_found_on_hardware_and_not_on_ideal(tmp_path, flags):
    flags = [*flags, "--profile", "bcm-1.0", "--json", "--out", tmp_path / "run"]
    done = tcamlab("check", planted(tmp_path, "black-hole"), *flags)
    said = json.loads(done.stdout)
    if said["verdict"] == "no verdict":
        pytest.skip("the machine did not keep up")
    assert (done.returncode, [row["profile"] for row in said["rows"]]) == (1, ["ideal", "bcm-1.0"])
    [finding] = (each for each in said["findings"] if each["profile"] != "ideal")
    assert (finding["kind"], finding["switch"]) == ("black-hole", "s4")
    assert finding["packets"] > 20 > sum(each["packets"] for each in said["findings"][1:])
    assert json.loads(tcamlab("explain", tmp_path / "run", "--json").stdout) == said
    assert float((tmp_path / "run/traces/1/controller.log").read_text()) > 370


def test_the_readmes_example_works_wherever_it_is_copied(tmp_path):
    for name in ("hasty.toml", "hasty_controller.py"):
        shutil.copy(ROOT / "scripts" / name, tmp_path)
    flags = "--profile", "bcm-1.3", "--json", "--out", tmp_path / "run"
    said = json.loads(tcamlab("check", tmp_path / "hasty.toml", *flags).stdout)
    found = [(f["kind"], f["switch"]) for f in said["findings"] if f["profile"] == "bcm-1.3"]
    assert found == [("black-hole", "s4")]


@pytest.mark.parametrize(
    ("command", "said"),
    [
        (["no-such-controller"], "could not start: No such file"),
        (["python3", "-c", "print('first'); 1 / 0"], "exited with status 1.*ZeroDivisionError"),
        (["python3", "-c", "print('bye')"], "ended, and never became the primary.*bye"),
        (["sh", "-c", "echo $0; sleep 60", "a; b"], "never became the primary.*ends: a; b"),
    ],
)
def test_a_command_that_fails_is_reported_with_its_output(tmp_path, monkeypatch, command, said):
    monkeypatch.setattr(external_controller, "CONNECT_S", 0.5 if "sh" in command else 20)
    with pytest.raises(TcamlabError, match=said):
        run(scenario(tmp_path, command), out=tmp_path / "run")


def test_our_controller_as_a_command_is_restarted_and_ends_with_its_children(tmp_path):
    script = "setsid sleep 600 & echo $! >> pids; cp $TCAMLAB_NETWORK .; exec tcamlab controller"
    with Testbed(topo="linear:2", controller_command=["sh", "-c", script], folder=tmp_path) as net:
        assert net.ping("h1", "h2")
        net.restart_controller()
        assert net.ping("h2", "h1")
        assert net.stats()["s1"]["elections"] == 2
        assert json.loads((tmp_path / "network.json").read_text()) == {
            "format": 1,
            "switches": {
                s: {"address": net.addresses[s], "device_id": int(s[1])} for s in ("s1", "s2")
            },
            "hosts": {
                f"h{n}": {
                    "ip": f"10.0.0.{n}",
                    "mac": f"00:00:00:00:00:0{n}",
                    "switch": f"s{n}",
                    "port": 1,
                }
                for n in (1, 2)
            },
            "links": [["s1", 2, "s2", 2]],
        }
    first, second = (tmp_path / "pids").read_text().split()
    wait_for(lambda: not any(Path("/proc", pid).exists() for pid in (first, second)))


def test_a_machine_that_cannot_keep_up_gives_no_verdict(tmp_path):
    path = planted(tmp_path, "displacement")
    path.write_text(path.read_text().replace("= 100", "= 1000000").replace("1.2", "0.03"))
    done = tcamlab(
        "check", path, "--clock", "wall", "--profile", "ideal", "--out", tmp_path / "run"
    )
    assert (done.returncode, "No verdict: the machine did not keep up" in done.stdout) == (1, True)


def test_our_controllers_settings_are_refused_beside_a_command(tmp_path):
    with pytest.raises(TcamlabError, match="mazu has no effect"):
        run(scenario(tmp_path, ["true"], 'mazu = "all"'), out=tmp_path / "run")


@pytest.mark.mininet
def test_run_records_its_writes_and_faults_and_never_adds_to_a_record(target, tmp_path):
    flags = ["--topo", "ring:3", "--target", target, "--trace", tmp_path]
    assert tcamlab("run", *flags, "--exec", "h1 ping -c1 h2; link s1 s2 down").returncode == 0
    lines = [line for path in tmp_path.glob("*.jsonl") for line in path.read_text().splitlines()]
    assert {json.loads(line)["event"] for line in lines} >= {"program", "update", "punt", "fault"}
    assert "No findings" in tcamlab("explain", tmp_path).stdout
    assert_refused(tcamlab("run", *flags), "holds a record already")


def test_the_page_shows_100000_events_and_keeps_text_as_text(tmp_path):
    names = os.environ.get("TCAMLAB_BROWSER"), "chromium", "chromium-browser", "google-chrome"
    if not (browser := next(filter(None, map(shutil.which, filter(None, names))), None)):
        pytest.skip("no Chromium is installed")
    from playwright.sync_api import expect, sync_playwright

    checked(tmp_path, "black-hole")
    (tmp_path / "controller.log").write_text(HOSTILE)
    with (tmp_path / "events-network.jsonl").open("a") as file:
        for n in range(100_000):
            drop = {"event": "drop", "t": n / 30_000, "switch": HOSTILE, "cause": HOSTILE}
            print(json.dumps(drop), file=file)
    assert tcamlab("explain", tmp_path).returncode == 0
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=browser).new_page()
        errors = []
        page.on("pageerror", errors.append)
        page.goto((tmp_path / "findings.html").as_uri())
        expect(page.locator("#shown")).to_contain_text("100,1")
        everything = page.inner_text("#shown")
        page.click(".finding button")
        expect(page.locator("#shown")).not_to_have_text(everything)
        page.select_option("#switch", "s4")
        box = page.locator("canvas").bounding_box()
        page.hover("canvas", position={"x": box["width"] / 2, "y": 48})
        expect(page.locator("#detail")).to_contain_text("insert tcam ipv4_src=0.0.0.")
        assert (page.text_content("pre"), page.locator("img").count(), errors) == (HOSTILE, 0, [])
