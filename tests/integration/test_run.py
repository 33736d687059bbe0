"""`tcamlab run`, as a user runs it."""

import os
import re
import signal
import socket
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest
from scapy.layers.inet import ICMP
from scapy.utils import rdpcap

from tests.support import TCAMLAB, assert_refused, profile_file, tcamlab, wait_for

pytestmark = pytest.mark.mininet


def run(target, *arguments):
    done = tcamlab("run", "--target", target, *arguments)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("topo", ["single:3", "leafspine:2,2"])
def test_pingall_loses_nothing(target, topo):
    said = run(target, "--topo", topo, "--exec", "pingall")
    assert f"target: {target}" in said
    assert "profile: bcm-1.3" in said
    assert re.search(r"s1 +127\.0\.0\.1:\d+", said)
    assert "0% dropped" in said


def test_the_first_ping_pays_for_its_rules_and_the_second_does_not(target, tmp_path):
    slow = profile_file(tmp_path, "[insert]\nmin_ms = 300")
    said = run(target, "--profile", slow, "--exec", "h1 ping -c2 h3; rules s2; stats s2")
    first, second = map(float, re.findall(r"time=([\d.]+) ms", said))
    assert first >= 600 > second
    assert re.search(r"ipv4_src=10.0.0.1 ipv4_dst=10.0.0.3 +forward\(port=3\) +2 +196", said)
    assert re.search(r"s2 +2/no limit +0 +2 +0", said)


def test_a_tcp_transfer_arrives_intact(target, tmp_path):
    sent, received = tmp_path / "sent", tmp_path / "received"
    sent.write_bytes(os.urandom(3_000_000))
    run(
        target,
        *("--exec", f"h3 socat -u TCP-LISTEN:5000 CREATE:{received} &"),
        *("--exec", f"h1 socat -u {sent} TCP:10.0.0.3:5000,retry=50,interval=0.1; h3 wait"),
    )
    assert received.read_bytes() == sent.read_bytes()


def test_traffic_goes_round_a_failed_link_and_a_dead_switch(target):
    script = """
        pingall 1; link s1 s2 down; pingall 1; link s1 s2 up
        link s3 s4 down; link h1 s1 down; link h1 s1 up; pingall 1; link s3 s4 up
        switch s2 stop; h1 ping -c1 -W3 h3; h3 ping -c1 -W3 h1; switch s2 start; pingall 1
    """
    assert run(target, "--topo", "ring:4", "--exec", script).count("0% dropped") == 4


def test_lost_pings_and_failed_commands_fail_the_run():
    script = "link s1 s2 down; pingall 0.1; h1 ping -c1 -W0.1 h2; h1 false; frobnicate"
    done = tcamlab("run", "--topo", "linear:2", "--exec", script, "--exec", "rules s9")
    assert_refused(
        done, "100% of pings were lost", "lost pings", "status 127", "unknown switch 's9'"
    )


def test_the_prompt_reads_commands_from_a_pipe():
    done = tcamlab("run", "--topo", "single:2", input="h1 echo one\npingall\nexit\n")
    assert done.returncode == 0
    assert "one\n" in done.stdout
    assert "(2/2 received)" in done.stdout


def test_captures_hold_both_directions_and_never_overwrite(target, tmp_path):
    (tmp_path / "s1-eth2.pcap").write_text("precious")
    run(target, "--topo", "single:2", "--pcap", tmp_path, "--exec", "h1 ping -c1 h2")
    assert (tmp_path / "s1-eth2.pcap").read_text() == "precious"
    for name in ("s1-eth1.pcap", "s1-eth2.2.pcap"):
        assert [p[ICMP].type for p in rdpcap(str(tmp_path / name)) if ICMP in p] == [8, 0]


def test_a_busy_port_is_one_clear_line():
    with socket.create_server(("127.0.0.1", 0)) as busy:
        port = busy.getsockname()[1]
        assert_refused(tcamlab("run", "--base-port", port), f"127.0.0.1:{port}", "already in use")


def test_a_switch_that_fails_to_start_is_one_clear_line(tmp_path):
    broken = tmp_path / "simple_switch_grpc"
    broken.write_text("#!/bin/sh\necho 'libfoo.so is missing' >&2\nexit 3\n")
    broken.chmod(0o755)
    env = {**os.environ, "PATH": f"{tmp_path}:{os.environ['PATH']}"}
    assert_refused(tcamlab("run", env=env), "s1 failed to start", "libfoo.so is missing")


def processes_with(mark):
    """Everything that a run starts inherits its environment, however it detaches."""
    found = set()
    for entry in Path("/proc").glob("[0-9]*"):
        try:
            if mark.encode() in (entry / "environ").read_bytes():
                found.add(int(entry.name))
        except OSError:
            continue
    return found


def machine_state():
    links = subprocess.check_output(["ip", "-o", "link"], text=True)
    sysctls = [path.read_text() for path in sorted(Path("/proc/sys/net/core").glob("?mem_max"))]
    return links, sysctls, set(Path("/run").glob("tcamlab-*"))


@contextmanager
def at_the_prompt(target, mark):
    with subprocess.Popen(
        [*TCAMLAB, "run", "--target", target, "--topo", "linear:2"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env={**os.environ, "TCAMLAB_TEST_RUN": mark},
    ) as testbed:
        try:
            say(testbed, "h1 setsid nohup sleep 300 >/dev/null 2>&1 &\npingall", "0% dropped")
            yield testbed
        finally:
            testbed.kill()


def say(testbed, command, expected):
    testbed.stdin.write(command + "\n")
    testbed.stdin.flush()
    assert any(expected in line for line in testbed.stdout)


@pytest.mark.parametrize("ending", ["exit", "SIGINT", "SIGTERM", "SIGKILL"])
def test_nothing_remains(target, ending):
    before, mark = machine_state(), f"run-{os.getpid()}-{ending}"
    with at_the_prompt(target, mark) as testbed:
        assert len(processes_with(mark)) >= 9
        if ending == "exit":
            testbed.stdin.close()
        else:
            testbed.send_signal(signal.Signals[ending])
        testbed.wait(20)
        # A namespace, and with it its links, lasts only as long as some process holds it.
        wait_for(lambda: not processes_with(mark))
        assert "Traceback" not in testbed.stderr.read()
    assert machine_state() == before


def test_two_testbeds_run_at_once_and_one_outlives_the_other(target):
    with at_the_prompt(target, "first") as first, at_the_prompt(target, "second") as second:
        first.kill()
        wait_for(lambda: not processes_with("TCAMLAB_TEST_RUN=first"))
        say(second, "pingall", "(2/2 received)")
