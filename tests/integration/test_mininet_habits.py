"""`Topo` files as people write them, and a prompt that mistakes cannot end."""

import json
import shutil
import subprocess
import sys

import pytest

from tcamlab.testbed.formats.topologies import load_topology
from tests.support import ROOT, assert_refused, tcamlab

TOPOLOGIES = ROOT / "tests/data/topologies"


@pytest.mark.parametrize(
    ("spec", "switches", "hosts"),
    [
        ("minimal", 1, 2),
        ("single,3", 1, 3),
        ("reversed,3", 1, 3),
        ("linear,4", 4, 4),
        ("linear,k=2,n=3", 2, 6),
        ("tree,2,2", 3, 4),
        ("tree,depth=2,fanout=3", 4, 9),
        ("torus,3,3", 9, 9),
        (f"{TOPOLOGIES}/sibling.py", 1, 2),
    ],
)
def test_mininets_own_topologies_and_spelling(spec, switches, hosts):
    topology = load_topology(spec)
    assert (len(set(topology.switches.values())), len(topology.hosts)) == (switches, hosts)


@pytest.mark.slow
@pytest.mark.parametrize("spec", ["tree,9,9", "torus,2,2", "linear,many"])
def test_a_bad_or_huge_one_is_refused(spec):
    assert_refused(tcamlab("topo", spec), spec)


def test_a_topo_file_means_what_it_does_to_mininet():
    topology = load_topology(f"{TOPOLOGIES}/bare_delay.py")
    assert (topology.switches, topology.links[0].shape.delay_ms) == ({"s3": 3, "s7": 7}, 5)
    done = tcamlab("topo", TOPOLOGIES / "prints.py", "--json")
    assert (json.loads(done.stdout)["hosts"], done.stderr) == (2, "building\n")


def run(*arguments, **options):
    return tcamlab("run", "--target", "embedded", *arguments, **options)


@pytest.mark.mininet
@pytest.mark.parametrize(
    ("topo", "script"),
    [
        ("host_class.py", "h1 ping -c1 h2"),
        ("router.py", "h1 ping -c2 -i0.2 h2; link r0 s2 down; link r0 s2 up; pingall"),
        ("gateway_hosts.json", "link h1 s1 down; link h1 s1 up; h1 ping -c1 h2"),
        ("gateway_hosts.json", "h2 ping -c1 h1; move h1 s2; h1 ping -c1 h2"),
    ],
)
def test_hosts_keep_their_classes_links_and_routes(topo, script):
    done = run("--topo", TOPOLOGIES / topo, "--spare-ports", 1, "--exec", script)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.mininet
def test_ipv6_is_one_flag():
    done = run("--topo", "linear:2", "--ipv6", "--exec", "h1 ping -c1 fd00::2; pingall")
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.mininet
def test_no_mistake_ends_or_hangs_the_prompt(tmp_path):
    shutil.copy(TOPOLOGIES / "commented.cli", tmp_path)
    (tmp_path / "loop").write_text("source loop")
    fine = ["source commented.cli", "h1 cat", "h1 echo '# kept'", "sh cat", "h1 exit"]
    wrong = ["sh false", "h1 echo 'open", "h1 exit 3", "py 1/0", "px (", "source loop", "source no"]
    wrong += ["pingall x", "link h1", "time nothing", "s1 table_add", "h1 ("]
    for lines, status in ((fine, 0), (wrong, 1)):
        scripts = [word for line in (*lines, "pingall") for word in ("--exec", line)]
        done = run("--topo", "single:2", *scripts, cwd=tmp_path)
        assert (done.returncode, "Traceback" in done.stderr) == (status, False), done.stderr
        assert done.stdout.rstrip().endswith("(2/2 received)")
    assert all(
        word in done.stderr for word in ("sh false", "'open", "status 3", "ZeroDiv", "itself")
    )


@pytest.mark.mininet
def test_ctrl_c_at_a_terminal_clears_the_line():
    driver = """
import os, pty, sys, time
pid, terminal = pty.fork()
if not pid:
    os.execv(sys.executable, [sys.executable, "-P", "-m", "tcamlab.testbed.cli", "run", "--topo", "single:2"])
for wanted, answer in ((b"mininet> ", b"h1 pin"), (b"h1 pin", b"\\3"), (b"mininet> ", b"pingall\\n"), (b"(2/2 received)", b"exit\\n")):
    heard = b""
    while wanted not in heard:
        heard += os.read(terminal, 1000)
    while open(f"/proc/{pid}/stat").read().rpartition(")")[2].split()[0] != "S":  # not reading yet
        time.sleep(0.01)
    os.write(terminal, answer)
sys.exit(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
"""  # noqa: E501
    assert subprocess.run([sys.executable, "-c", driver], timeout=60).returncode == 0
