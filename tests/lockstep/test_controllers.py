"""Whole controllers on the virtual clock: by `check`, by `experiment` and by `Testbed`."""

import json
import os
from collections import Counter

import pytest

from tcamlab.core.errors import TcamlabError
from tcamlab.testbed import Testbed, run
from tests.lockstep.harness import (
    SHELL_PYTHON,
    closed_port,
    events,
    finsy_scenario,
    line_of,
    needs_shell,
    write_scenario,
)
from tests.support import ROOT, assert_refused, tcamlab

HASTY = ROOT / "scripts/hasty.toml"
CONNECTS = "async def work(sw): await sw.insert([rule(1), rule(2)])\n"


def on_virtual(scenario, **settings):
    return run(scenario, clock="virtual", out=scenario.with_name("run"), **settings)


def checked(scenario, out, *flags):
    done = tcamlab("check", scenario, "--json", "--out", out, *flags)
    return json.loads(done.stdout or "null") or pytest.fail(done.stderr)


@pytest.mark.slow
def test_check_uses_the_virtual_clock_and_gives_the_same_files_every_time(tmp_path):
    first, second = (checked(HASTY, tmp_path / name) for name in "ab")
    found = {(each["kind"], each["switch"], each["profile"]) for each in first["findings"]}
    assert first["clock"] == "virtual"
    assert found >= {("black-hole", "s4", "bcm-1.3"), ("black-hole", "s4", "hp-5406zl")}
    assert (first["rows"], first["findings"]) == (second["rows"], second["findings"])
    records = sorted((tmp_path / "a").glob("traces/*/events-*.jsonl"))
    assert len(records) == 4
    for record in records:
        assert (
            record.read_text() == (tmp_path / "b" / record.relative_to(tmp_path / "a")).read_text()
        )


def test_each_write_has_the_users_line_that_made_it_or_started_its_task(tmp_path):
    (tmp_path / "helpers").mkdir()
    (tmp_path / "helpers/rules.py").write_text(
        "async def add(sw, rule):\n    await sw.insert(rule)"
    )
    scenario = finsy_scenario(
        tmp_path,
        """
        from helpers.rules import add
        async def work(sw):
            await sw.insert([rule(1)])  # direct
            await add(sw, [rule(2)])
            await asyncio.create_task(add(sw, [rule(3)]))
            await asyncio.create_task(sw.insert([rule(4)]))  # a library's task
            waiting = sw.insert([rule(5)])
            await asyncio.gather(waiting)  # gathered
            await asyncio.wait_for(sw.insert([rule(6)]), 5)  # with a timeout
        """,
    )
    on_virtual(scenario)
    ours = [
        ("main.py", line_of(tmp_path / "main.py", f"# {comment}"))
        for comment in ("direct", "a library's task", "gathered", "with a timeout")
    ]
    expected = [ours[0], *[("helpers/rules.py", 2)] * 2, *ours[1:]]
    for kind in ("write", "update"):
        assert [(each["file"], each["line"]) for each in events(tmp_path / "run", kind)] == expected


SNIFFER = f"""\
import json, os, threading
from concurrent.futures import ThreadPoolExecutor
import p4runtime_sh.shell as sh
s1 = json.load(open(os.environ["TCAMLAB_NETWORK"]))["switches"]["s1"]
built = "{ROOT}/p4/compiled/switch"
config = sh.FwdPipeConfig(built + ".p4info.txtpb", built + ".json")
sh.setup(device_id=1, grpc_addr=s1["address"], election_id=(0, 1), config=config, verbose=False)
def rule(host):
    entry = sh.TableEntry("tcam")(action="forward", priority=1)
    entry.match["ipv4_dst"], entry.action["port"] = f"10.0.0.{{host}}", str(host)
    return entry
threading.Thread(target=rule(8).insert).start()  # a library's thread
ThreadPoolExecutor().submit(rule(9).insert).result()  # a library's job
known = set()
def learn(message):
    frame = message.packet.payload
    if frame[12:14] == b"\\x08\\x00" and frame[33] not in known:
        known.add(frame[33])
        rule(frame[33]).insert()  # learnt
packets = sh.PacketIn()
while True:
    packets.sniff(learn, timeout=0.02)
"""


@needs_shell
def test_a_p4runtime_shell_script_sniffs_and_writes_from_its_threads(tmp_path):
    (script := tmp_path / "main.py").write_text(SNIFFER)
    outcome = on_virtual(write_scenario(tmp_path, [str(SHELL_PYTHON), "main.py"]))
    assert (outcome.rows[0]["flows"], outcome.rows[0]["never_delivered"]) == (2, 0)
    comments = "a library's thread", "a library's job", "learnt", "learnt"
    lines = sorted(each["line"] for each in events(tmp_path / "run", "write"))
    assert lines == [line_of(script, f"# {comment}") for comment in comments]


REACTIVE = """
    async def work(sw):
        await sw.insert([rule(1)])
        async for packet in sw.read_packets(eth_types={0x0800}):
            THINK
            await sw.insert([rule(n) for n in range(2, 12)])  # reacts
            break
"""
ONE_FLOW = 'traffic = [{ sources = ["h1"], targets = ["h2"], packets_per_s = 1000 }]'


@pytest.mark.parametrize(
    ("key", "times"),
    [("batch_cost_ms", 1), ("request_cost_ms", 1), ("write_cost_ms", 1), ("update_cost_ms", 10)],
)
def test_thinking_takes_the_time_that_a_scenario_states(tmp_path, key, times):
    scenario = finsy_scenario(tmp_path, REACTIVE.replace("THINK", ""), more=ONE_FLOW)
    scenario.write_text(scenario.read_text().replace("= 1000", "= 1000, packets = 1"))
    reacted = []
    for number, cost in enumerate((1, 5)):
        run(scenario, clock="virtual", out=tmp_path / str(number), **{key: cost})
        punt, write = (events(tmp_path / str(number), kind)[-1] for kind in ("punt", "write"))
        reacted.append(1000 * (write["t"] - punt["t"]))
    assert reacted[1] - reacted[0] == pytest.approx(4 * times, abs=0.01)


def test_real_processor_time_that_would_delay_a_write_is_reported_and_not_charged(tmp_path):
    work = REACTIVE.replace("THINK", "sum(range(3 * 10**7))")
    outcome = on_virtual(finsy_scenario(tmp_path, work, more=ONE_FLOW))
    [warning] = outcome.warnings
    line = line_of(tmp_path / "main.py", "# reacts")
    assert f"real processor time would delay its call at main.py:{line} by about" in warning
    assert outcome.rows[0]["setup_p99_ms"] < 30


def test_processor_time_that_a_scenario_has_stated_is_not_reported(tmp_path):
    work = REACTIVE.replace("THINK", "sum(range(10**7)); await asyncio.sleep(0.01)")
    scenario = finsy_scenario(tmp_path, work, more=ONE_FLOW, write_cost_ms=3000, start_after_s=4)
    assert not [each for each in on_virtual(scenario).warnings if "processor" in each]


def test_a_controller_that_sleeps_for_ten_minutes_before_it_connects_is_waited_for(tmp_path):
    [row] = on_virtual(finsy_scenario(tmp_path, f"{CONNECTS}time.sleep(600)")).rows
    assert row["lost_fraction"] == 0
    assert 600 < events(tmp_path / "run", "write")[0]["t"] < 601


def test_a_loop_of_calls_lets_time_move_on_ideal(tmp_path):
    work = "async def work(sw):\n    while True: [each async for each in sw.read(rule(1))]"
    scenario = finsy_scenario(tmp_path, work, profile="ideal", duration_s=0.05, start_after_s=0)
    assert on_virtual(scenario).rows


@pytest.mark.parametrize("clock", ["virtual", pytest.param("wall", marks=pytest.mark.live)])
@pytest.mark.parametrize("typed", ["1\n2", ["1", "2"]])
def test_input_comes_from_the_scenario(tmp_path, clock, typed):
    work = """
        async def work(sw):
            while True: await sw.insert([rule(int(await asyncio.to_thread(input)))])
    """
    scenario = finsy_scenario(tmp_path, work, controller_input=typed, duration_s=0.3)
    [row] = run(scenario, clock=clock, out=tmp_path / "run").rows
    assert (row["lost_fraction"], row["peak_entries"]) == (0, 2)


def test_a_restart_makes_a_new_process_with_no_new_imports(tmp_path):
    work = """
        async def work(sw):
            print(os.getpid(), os.getppid(), time.time(), file=open("starts", "a"), flush=True)
            await sw.delete_all(); await sw.insert([rule(1), rule(2)])
    """
    restart = 'events = [{ at_s = 1, do = "restart-controller", downtime_s = 2 }]'
    on_virtual(finsy_scenario(tmp_path, work, more=restart, duration_s=4))
    starts = (tmp_path / "starts").read_text().splitlines()
    first, second = ([*map(float, line.split())] for line in starts)
    assert first[0] != second[0]
    assert first[1] == second[1]
    [fault] = events(tmp_path / "run", "fault")
    assert second[2] - first[2] == pytest.approx(fault["t"] + 2, abs=0.05)


def test_a_testbed_follows_failures_and_reconnects(tmp_path):
    work = """
        async def ready(sw):
            await sw.delete_all(); await sw.insert([rule(1), rule(2)])
            while all(port.up for port in sw.ports): await asyncio.sleep(0.05)
            await sw.insert([rule(7)])
        async def main():
            switch = fy.Switch("s1", S1["address"], OPTIONS(ready_handler=ready))
            await fy.Controller([switch]).run()
    """
    finsy_scenario(tmp_path, work)
    command = ["python3", "main.py"]
    with Testbed("virtual", topo="linear:2", controller_command=command, folder=tmp_path) as net:
        assert len(net.rules("s1")) == 2
        net.set_link("s1", "s2", up=False)
        net.sleep(0.1)
        assert len(net.rules("s1")) == 3
        net.set_link("s1", "s2", up=True)
        net.set_switch("s1", up=False)
        net.sleep(600)
        net.set_switch("s1", up=True)
        assert net.rules("s1") == []
        net.sleep(1)
        assert len(net.rules("s1")) == 2
        net.restart_controller()
        assert net.stats()["s1"]["elections"] == 2


@pytest.mark.parametrize(
    ("last", "said"),
    [
        ("1 / 0", "exited with status 1.*ZeroDivisionError"),
        ("print('bye'); sys.exit()", "ended, and never became the primary.*bye"),
        ("input()", r"waits for ever \(MainThread waits at main.py:15\), and never became"),
        (
            "while True: time.sleep(1)",
            r"ran for 900 s \(MainThread waits at main.py:15\), and never",
        ),
    ],
)
def test_a_controller_that_never_connects_is_reported_with_its_line(tmp_path, last, said):
    with pytest.raises(TcamlabError, match=said):
        on_virtual(finsy_scenario(tmp_path, CONNECTS + last))


def test_a_missing_command_is_reported(tmp_path):
    with pytest.raises(TcamlabError, match="`python9 x` could not start: No such file"):
        on_virtual(write_scenario(tmp_path, ["python9", "x"]))


LATE_ESCAPE = """
    async def work(sw):
        await sw.insert([rule(1), rule(2)]); await asyncio.sleep(0.9)
        os.system("true")
"""


@pytest.mark.live
def test_check_starts_again_on_the_wall_clock_and_says_why_in_one_line(tmp_path):
    scenario = finsy_scenario(tmp_path, LATE_ESCAPE)
    done = tcamlab("check", scenario, "--profile", "tofino", "--json", "--out", tmp_path / "run")
    said = json.loads(done.stdout)
    why = f"on the wall clock: main.py:{line_of(tmp_path / 'main.py', 'system')} starts a process"
    assert (said["clock"], said["settings"]["clock"], len(said["rows"])) == ("wall", "wall", 2)
    assert done.stderr.count(why) == sum(why in each for each in said["warnings"]) == 1
    assert len(events(tmp_path / "run", "start")) == 1
    assert json.loads(tcamlab("explain", tmp_path / "run", "--json").stdout) == said


@pytest.mark.slow
@pytest.mark.parametrize("command", ["check", "experiment"])
@pytest.mark.parametrize("words", [None, ["sh", "-c", "true"], ["tcamlab", "controller"]])
def test_an_escape_is_refused_where_the_virtual_clock_is_named(tmp_path, command, words):
    scenario = write_scenario(tmp_path, words) if words else finsy_scenario(tmp_path, LATE_ESCAPE)
    done = tcamlab(command, scenario, "--clock", "virtual", "--out", tmp_path / "run")
    done.stderr = "".join(line for line in done.stderr.splitlines(True) if line[0] != "[")
    assert_refused(done, "cannot run on the virtual clock", "use --clock wall")


def test_a_testbed_raises_at_an_escape(tmp_path):
    finsy_scenario(tmp_path, LATE_ESCAPE)
    command = ["python3", "main.py"]
    net = Testbed("virtual", topo="single:2", controller_command=command, folder=tmp_path)
    net.__enter__()
    for step in (lambda: net.sleep(5), net.__exit__):
        with pytest.raises(TcamlabError, match="starts a process"):
            step()


@pytest.mark.live
def test_the_defaults_of_experiment_and_testbed_stay_the_wall_clock(tmp_path):
    scenario = finsy_scenario(tmp_path, CONNECTS, duration_s=0.1, request_cost_ms=1)
    said = json.loads(tcamlab("experiment", scenario, "--json", "--out", tmp_path / "run").stdout)
    assert said["settings"]["clock"] == "wall"
    warnings = json.loads((tmp_path / "run/run.json").read_text())["warnings"]
    assert "request_cost_ms has no effect on a controller that runs in real time" in warnings
    with Testbed(controller_command=["python3", "main.py"], folder=tmp_path) as net:
        assert net.addresses


@pytest.mark.slow
def test_a_deadlock_on_hardware_alone_fails_the_check(tmp_path):
    work = """
        async def work(sw):
            lock, start = threading.Lock(), time.time()
            await sw.insert([rule(n) for n in range(1, 60)])
            with lock:
                if time.time() - start > 0.05:
                    with lock: pass
    """
    said = checked(finsy_scenario(tmp_path, work), tmp_path / "run", "--profile", "bcm-1.0")
    line = line_of(tmp_path / "main.py", "with lock: pass")
    assert said["verdict"] == "findings"
    assert f"is in a deadlock: MainThread waits at main.py:{line}" in " ".join(said["warnings"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "runs", "imports"),
    [(["check"], 4, 1), (["sweep", "--clock", "virtual", "--seeds", 9, "--jobs", 1], 9, 4)],
    ids=["check", "sweep"],
)
def test_many_runs_share_their_imports(tmp_path, words, runs, imports):
    (tmp_path / "helper.py").write_text("open('notes', 'a').write('i')")
    scenario = finsy_scenario(tmp_path, f"{CONNECTS}open('notes', 'a').write('r')")
    (tmp_path / "main.py").write_text("import helper\n" + (tmp_path / "main.py").read_text())
    done = tcamlab(*words, scenario, "--out", tmp_path / "run")
    assert done.returncode == 0, done.stderr
    assert Counter((tmp_path / "notes").read_text()) == {"i": imports, "r": runs}


@pytest.mark.parametrize("key", ["controller_input", "update_cost_ms", "compute_limit_s"])
def test_a_commands_keys_are_refused_without_one(key):
    with pytest.raises(TcamlabError, match=f"{key} has no effect without controller_command"):
        run("scenario", **{key: "1"})


def test_a_controller_that_calls_the_wrong_port_is_told_so(tmp_path):
    with closed_port() as port:
        scenario = finsy_scenario(tmp_path, f"{CONNECTS}S1['address'] = 'localhost:{port}'")
        with pytest.raises(TcamlabError, match=f"calls localhost:{port}, where there is no switch"):
            on_virtual(scenario)


NOT_ON_MACOS = """
import os, select, signal, socket, sys
for module, names in (
    (os, "waitid pidfd_open sched_getaffinity eventfd pipe2 memfd_create getrandom"),
    (socket, "AF_PACKET AF_NETLINK SOCK_CLOEXEC SOCK_NONBLOCK SO_PASSCRED"),
    (signal, "pidfd_send_signal sigtimedwait sigwaitinfo SIGRTMIN"),
    (select, "epoll"),
):
    for name in names.split():
        vars(module).pop(name, None)
del sys.modules["selectors"]
"""


@pytest.mark.slow
def test_a_check_needs_no_call_that_only_linux_has(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(NOT_ON_MACOS)
    flags = "--profile", "tofino", "--json", "--out", tmp_path / "run"
    done = tcamlab("check", HASTY, *flags, env={**os.environ, "PYTHONPATH": str(tmp_path)})
    assert [row["peak_entries"] for row in json.loads(done.stdout)["rows"]] == [121, 121]
