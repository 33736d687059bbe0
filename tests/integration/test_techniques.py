"""The techniques on Mininet, on both targets. Timings belong to the benchmarks."""

import asyncio
import json
import os
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path
from random import Random

import pytest

from tcamlab.controller import ControllerOptions
from tcamlab.core import program
from tcamlab.core.errors import RpcError
from tcamlab.core.rules import Change, Op, expiry
from tcamlab.testbed.backends.live.network import LiveNetwork
from tcamlab.testbed.network.options import NetworkOptions
from tcamlab.testbed.traffic import classbench
from tests.agent.test_shadow import PORTS, scan, tangled_rules
from tests.support import (
    TCAMLAB,
    Hosts,
    bench,
    in_switches,
    inserts,
    live,
    now,
    nth_frame,
    nth_rule,
    profile_file,
    prompt_waits,
    rows_of,
    tcamlab,
    until,
)

pytestmark = pytest.mark.mininet


@pytest.mark.parametrize(
    "flags",
    [["--routing=fabric", "--shadow", "--mazu=all"], ["--mazu=all", "--workers=2"]],
    ids=["fabric", "tunnels"],
)
def test_full_size_tcp_survives_a_handover_and_a_core_failure(target, flags, tmp_path):
    sent, received = tmp_path / "sent", tmp_path / "received"
    sent.write_bytes(os.urandom(300_000))
    # Each third of the file is sent once the fault before it has happened.
    (tmp_path / "thirds").write_text(
        f"cd {tmp_path}; for n in 0 1 2; do until [ -e go$n ]; do sleep 0.02; done\n"
        "dd if=sent bs=100000 skip=$n count=1 2>/dev/null; done"
    )
    has = "[ -e received ] && [ $(stat -c %s received) -ge {} ]"
    script = f"""
        h2 socat -u TCP-LISTEN:5000 CREATE:{received} &
        h1 sh {tmp_path}/thirds | socat -u - TCP:10.0.0.2:5000,retry=50,interval=0.1 &
        sh touch {tmp_path}/go0; {prompt_waits(tmp_path, has.format(100_000))}; move h2 s3
        sh touch {tmp_path}/go1; {prompt_waits(tmp_path, has.format(200_000))}; link s1 s4 down
        sh touch {tmp_path}/go2; h2 wait; pingall; rules s1
    """
    done = tcamlab(
        "run",
        "--target",
        target,
        "--topo=leafspine:3,2,1",
        "--spare-ports=1",
        *flags,
        "--exec",
        script,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert received.read_bytes() == sent.read_bytes()
    assert ("where" in done.stdout) == ("--shadow" in flags)


async def test_the_software_layer_forwards_rightly_under_traffic(target):
    rng, heard, sent, history = Random(1), {}, [], [{}]
    rules = tangled_rules(rng, 30)
    packets = [classbench.packet_for(rule.match, rng) for rule in rules]
    options = {"shadow": True, "tcam_size": 10, "topo": f"single:{PORTS}"}
    async with bench("shadowswitch-hw", live(target), **options) as switch:
        acknowledged = 0
        for port in range(2, PORTS + 1):

            def note(frame, _, port=port):
                heard[int.from_bytes(frame[-4:])] = port, len(history)

            switch.network.nic(f"h{port}").listen(note)

        async def send():
            while True:
                key, frame = rng.choice(packets)
                switch.send(frame + len(sent).to_bytes(4))
                sent.append((key, acknowledged))
                await asyncio.sleep(0.002)

        def misforwarded():
            for number, (key, first) in enumerate(sent):
                port, last = heard.get(number, (None, first + 4))
                allowed = {scan(table.values(), key) for table in history[first:last]}
                done = {program.forward(port)} if port else {program.DROP, program.PUNT}
                if not allowed & done:
                    yield number

        sender = asyncio.create_task(send())
        for rule in rng.choices(rules, k=80):
            after = dict(history[-1])
            op = Op.DELETE if after.pop(rule.key, None) else Op.INSERT
            history.append(after if op is Op.DELETE else {**after, rule.key: rule})
            await switch.client.write([Change(op, rule)])
            acknowledged += 1
            await asyncio.sleep(0.04)
        sender.cancel()
        with suppress(TimeoutError):  # some packets are still on their way
            await until(lambda: not list(misforwarded()))
        moves = (await switch.stats())["shadow"]
    assert list(misforwarded()) == []
    assert min(moves["promotions"], moves["demotions"]) > 3
    assert 0 < moves["software_packets"] < len(sent)


async def test_a_rule_that_is_hit_stays_and_an_idle_one_goes_no_sooner_than_its_time(target):
    async with bench("ideal", live(target)) as switch:
        start = now()
        await switch.client.write(inserts(expiry.expiring(nth_rule(n), 0.5) for n in (1, 2)))
        while now() < start + (1.5 if switch.idle else 15):
            switch.send(nth_frame(1))
            await asyncio.sleep(0.01)
        [(at, notice)] = switch.idle
        assert (notice.rule.key, at - start >= 0.5) == (nth_rule(2).key, True)


def test_write_latency_sees_every_rule_and_reports_its_lag(target):
    [row] = rows_of(
        "write-latency",
        "live",
        target=target,
        profile="bcm-1.3",
        operation="insert",
        order="increasing",
        burst=100,
    )
    assert row["total_ms"] >= 750
    assert row["write_lag_ms"] > 0


async def test_a_killed_data_plane_is_reported_routed_round_and_reprogrammed(target, caplog):
    options = NetworkOptions(topo="ring:4", controller=ControllerOptions(timeouts="static:60s"))
    async with LiveNetwork(options, target=target) as network:
        hosts = Hosts(network)
        await network.announce_hosts()
        assert await hosts.undelivered() == []
        pid = network.children["s2"].pid
        if target == "bmv2":
            pid = int(Path(f"/proc/{pid}/task/{pid}/children").read_text())
        os.kill(pid, signal.SIGKILL)
        await until(lambda: "s2 has died" in caplog.text and "lost control of s2" in caplog.text)
        await network.settle(0.2)
        assert await hosts.undelivered([pair for pair in hosts.pairs() if "h2" not in pair]) == []
        await network.set_switch("s2", True)
        await until(lambda: network.controller.view.is_connected("s2"))
        await network.settle(0.2)
        assert await hosts.undelivered() == []
        real, believed = await in_switches(network)
        assert real == believed


async def test_a_run_that_ends_well_logs_nothing(target, caplog):
    async with bench("ideal", live(target)):
        pass
    assert caplog.text == ""


@pytest.mark.bmv2
async def test_a_crash_of_bmv2_is_named_even_if_it_ends_the_run(caplog):
    async def run():
        async with bench("bcm-1.0", live("bmv2")) as switch:
            writing = asyncio.create_task(switch.client.write(inserts(map(nth_rule, range(800)))))
            await until(switch.is_writing)
            pid = switch.network.children["s1"].pid
            os.kill(int(Path(f"/proc/{pid}/task/{pid}/children").read_text()), signal.SIGKILL)
            await writing

    with pytest.raises(RpcError, match="UNAVAILABLE"):
        await run()
    assert "s1: lost the data plane: simple_switch_grpc died of signal 9" in caplog.text


@contextmanager
def started(*arguments, **options):
    with subprocess.Popen(
        [*TCAMLAB, *arguments], stdout=subprocess.PIPE, text=True, **options
    ) as process:
        try:
            yield process
        finally:
            process.terminate()


@pytest.mark.parametrize("app", ["routing", "learning"])
async def test_the_controller_alone_discovers_a_ring(app):
    async with LiveNetwork(
        NetworkOptions(topo="ring:3", controller=None), target="embedded"
    ) as network:
        hosts = Hosts(network)
        with started("controller", "--app", app, *network.addresses.values()) as controller:
            assert "controlling 3 switches" in await asyncio.to_thread(controller.stdout.readline)

            async def has_heard_both_neighbours():
                return all(each["punts"] >= 2 for each in (await network.stats()).values())

            async def delivers_everything():
                network.announce(*network.topology.hosts)
                await network.settle()
                return await hosts.undelivered(timeout=1) == []

            await until(has_heard_both_neighbours)
            await until(delivers_everything, 30)


def test_the_load_generator_drives_worker_processes():
    flags = ["--listen=127.0.0.1:0", "--switches=3", "--rate=100", "--duration=1", "--json"]
    with started("load", *flags, stderr=subprocess.PIPE) as load:
        address = load.stderr.readline().split()[-1]
        with started("controller", "--app=learning", "--workers=2", f"{address}@1-4"):
            [row] = json.load(load.stdout)["rows"]
    assert None not in (row["mean_delay_ms"], row["probe_delay_ms"])  # both had answers
    assert row["updates_per_s"] > 0


async def test_a_timeout_longer_than_bmv2s_clock_can_count(target):
    async with bench("ideal", live(target)) as switch:
        await switch.client.write(inserts([expiry.expiring(nth_rule(1), 5.5)]))
        await asyncio.sleep(0.3)  # so that the hit is clearly later than the insert
        hit = now()
        switch.send(nth_frame(1))
        [(at, notice)] = await until(lambda: switch.idle, 30)
        assert at - hit >= 5.5
        assert notice.idle_s == pytest.approx(at - hit, abs=2)


def test_pings_survive_a_flood_of_misses_where_arp_has_a_class(target, tmp_path):
    text = 'extends = "bcm-1.3"\n[punt]\npackets_per_s = 20\nburst = 5\nqueue = 5'
    text += "\n[punt.classes.arp]"
    (tmp_path / "flood.py").write_text(
        "import socket, time\n"
        "wire = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)\n"
        "for sent in range(2000):\n"
        "    wire.sendto(b'\\2' * 12 + b'\\x90' + bytes(50), ('h3-eth0', 0))\n"
        "    time.sleep(0.001)\n"
        f"    if sent == 100: open('{tmp_path}/flooding', 'w')\n"
    )
    commands = [
        "h1 ping -c1 h2",
        f"h3 {sys.executable} {tmp_path}/flood.py &",
        prompt_waits(tmp_path, "[ -e flooding ]"),
        *["h1 ip neigh flush all", "h1 ping -c1 -W1 h2"] * 5,
        "stats",
    ]
    flags = ["--topo", "single:3", "--target", target, "--timeouts", "static:60s"]
    flags += ["--profile", profile_file(tmp_path, text)]
    done = tcamlab("run", *flags, *(f"--exec={each}" for each in commands))
    assert done.returncode == 0, done.stderr
    assert "punt_queue=" in done.stdout
