import os
import socket
import subprocess
import sys

import pytest

from tests.support import assert_refused, tcamlab


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["run", "--profile", "bcm"], ["unknown profile 'bcm'", "bcm-1.3"]),
        (["run", "--topo", "star:3"], ["unknown topology", "leafspine:L,S"]),
        (["run", "--topo", "linear:x"], ["linear:N"]),
        (["run", "--topo", "fattree:3"], ["even K"]),
        (["run", "--switch-profile", "s9=intel"], ["unknown switch 's9'"]),
        (["run", "--target", "fpga"], ["--target", "embedded"]),
        (["run", "--workers", "-1"], ["workers should be greater than or equal to 0"]),
        (["switch", "--listen", "nowhere"], ["127.0.0.1:9559"]),
        (["switch", "--listen", "127.0.0.1:0", "-i", "1@no-such-if"], ["no-such-if"]),
        (["switch", "-i", "eth0"], ["PORT@IFACE"]),
        (["switch", "--profile", "missing.toml"], ["missing.toml", "No such file"]),
    ],
)
def test_bad_input_is_one_clear_line(arguments, words):
    assert_refused(tcamlab(*arguments), *words)


def test_a_busy_port():
    with socket.create_server(("127.0.0.1", 0)) as busy:
        address = f"127.0.0.1:{busy.getsockname()[1]}"
        assert_refused(tcamlab("switch", "--listen", address), address, "already in use")


def test_bmv2_where_there_is_none():
    done = tcamlab("switch", "--listen", "127.0.0.1:0", "--target", "bmv2", env={"PATH": ""})
    assert_refused(done, "simple_switch_grpc is not on PATH", "https://")


def test_no_root():
    # Root is given up after the imports, as the files may be readable by root alone.
    script = (
        "import os, sys, tcamlab.testbed.cli.run, tcamlab.testbed.cli as cli\n"
        "from tcamlab.core.model.profile import load_profile; load_profile('bcm-1.3')\n"
        "from tcamlab.testbed.network.options import NetworkOptions; NetworkOptions()\n"
        "if not os.geteuid(): os.seteuid(65534)\n"
        "cli.main()"
    )
    command = [sys.executable, "-P", "-c", script, "run", "--target", "embedded"]
    assert_refused(subprocess.run(command, capture_output=True, text=True), "needs root", "sudo")


def test_doctor_says_what_is_missing_and_where_to_get_it():
    done = tcamlab("doctor", env={**os.environ, "PATH": ""})
    assert done.returncode == 1
    assert "MISSING: sudo apt-get install mininet" in done.stdout
    assert "MISSING: https://github.com/p4lang/behavioral-model" in done.stdout


def test_profiles_shows_each_constants_basis():
    assert "shadowswitch-hw" in tcamlab("profiles").stdout
    rows = [line.split() for line in tcamlab("profiles", "bcm-1.3").stdout.splitlines()]
    assert ["insert.per_rule_ms", "0.183", "fitted"] in rows


def test_accented_names_survive_an_ascii_locale(tmp_path):
    scenario = tmp_path / "day.toml"
    scenario.write_text('format = 1\nduration_s = 0.2\n[variants."café"]\n', "utf-8")
    env = {**os.environ, "LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    done = tcamlab("experiment", scenario, "--out", tmp_path / "run", env=env)
    assert done.returncode == 0, done.stderr
    assert r"caf\xe9" in done.stdout
    assert "café" in (tmp_path / "run/report.html").read_text("utf-8")


def test_a_switch_does_not_import_the_network():
    """Each forked switch pays for what its parent imported: this would be 2 MB a switch."""
    code = "import sys; from tcamlab.testbed.cli import proxy, switch; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "tcamlab.agent.live" in modules
    assert not {"networkx", "tcamlab.testbed.network.network"} & set(modules)
