"""Which commands run in lockstep, what they share between runs, and what makes one escape."""

import json
import os
import random
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from tcamlab.testbed.network.lockstep.command import Escaped
from tcamlab.testbed.network.lockstep.fork_server import fork_server
from tests.lockstep.harness import Runner, find_python
from tests.support import wait_for

TELL = """
import json, os, sys
print(json.dumps([sys.argv[1:], os.environ.get("GIVEN"), hash("text"), sys.flags.optimize,
                  os.path.relpath(sys.path[0] or ".") == "."]))
"""


@pytest.mark.parametrize(
    "words",
    [
        ["python3", "tell.py"],
        ["python3", "-uO", "-W", "ignore", "-Xutf8", "tell.py"],
        ["python3", "-m", "tell"],
        ["python3", "-Bmtell"],
        ["python3", "-I", "tell.py"],
        ["python3", "-c", TELL],
        ["python3", "."],
        ["./tell.py"],
        ["env", "GIVEN=a b", "python3", "tell.py"],
    ],
    ids=lambda words: " ".join(words)[:30].strip(),
)
def test_each_way_to_start_python_means_what_it_means_without_us(tmp_path, words):
    for name in ("tell.py", "__main__.py"):
        (tmp_path / name).write_text(f"#!/usr/bin/env python3{TELL}")
    (tmp_path / "tell.py").chmod(0o755)
    words = [*words, "-x", "a b"]
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    plain = subprocess.run(words, cwd=tmp_path, env={"PATH": path}, capture_output=True, text=True)
    arguments, given, hashed, *flags = Runner(tmp_path).command(words).value
    expected = json.loads(plain.stdout)
    assert [arguments, given, *flags] == [*expected[:2], *expected[3:]]
    assert hashed == Runner(tmp_path).command(["python3", "tell.py"]).value[2]


@pytest.mark.parametrize(
    ("words", "why"),
    [
        (["sh", "-c", "python3 main.py"], "`sh` is not a Python program"),
        (["./main.sh"], "`./main.sh` is not a Python program"),
        (["python3"], "gives Python no program"),
        (["python3", "-i", "main.py"], "option -i is not modelled"),
    ],
)
def test_a_command_that_is_no_python_program_is_refused(tmp_path, words, why):
    (tmp_path / "main.sh").write_text("#!/bin/sh\npython3 main.py\n")
    (tmp_path / "main.sh").chmod(0o755)
    with pytest.raises(Escaped, match=why):
        Runner(tmp_path).command(words)


@pytest.mark.parametrize("version", ["2.7", "3.7"])
def test_an_old_python_says_that_it_is(tmp_path, version):
    if not (python := find_python(version)):
        pytest.skip(f"Python {version} is not installed")
    assert (
        f"needs Python 3.8 or newer, and this is {version}" in Runner(tmp_path, python)("").escape
    )


def library(folder, source):
    """Write a module that counts as installed, and return the lines that import it."""
    (folder / "site-packages").mkdir()
    (folder / "site-packages/library.py").write_text(source)
    return "import sys\nsys.path.append('site-packages')\nimport library\n"


@pytest.mark.parametrize("start", [["main.py"], ["-m", "main"]], ids=" ".join)
def test_imports_are_paid_once_and_the_program_runs_each_time(lockstep, start):
    note = "print('{0}'); print(end='{0}', file=open('notes', 'a'), flush=True)\n"
    imports = library(lockstep.folder, note.format("l"))
    (lockstep.folder / "helper.py").write_text(note.format("h"))
    (lockstep.folder / "main.py").write_text(f"{imports}import helper\n{note.format('m')}")
    with fork_server([lockstep.python, *start], lockstep.folder, 1) as server:
        assert [lockstep.fork(server).output for _ in range(2)] == ["l\nh\nm\n"] * 2
    assert (lockstep.folder / "notes").read_text() == "lhmm"
    assert not (lockstep.folder / "__pycache__").exists()


@pytest.mark.parametrize(
    "differs",
    ["os.getenv('TCAMLAB_X')", "open('given').read()", "input()", "time.time() and os.getpid()"],
)
def test_an_imported_module_sees_what_belongs_to_each_run(lockstep, differs):
    (lockstep.folder / "helper.py").write_text(f"import os, time\nprint({differs})")
    (lockstep.folder / "main.py").write_text("import helper")
    runs = []
    (lockstep.folder / "given").touch()
    with fork_server([lockstep.python, "main.py"], lockstep.folder, 1) as server:
        for seed in (1, 2):
            (lockstep.folder / "given").write_text(str(seed))
            runs.append(lockstep.fork(server, seed=seed, typed=f"{seed}\n").value)
    assert runs[0] != runs[1]


def test_a_library_may_start_a_thread_or_a_process_while_it_is_imported(lockstep):
    source = (
        "import subprocess, threading\n"
        "SAID = subprocess.run(['sh', '-c', 'sleep 0.1; echo hi'], stdout=-1, timeout=30)\n"
        "threading.Timer(5, print, ['later']).start()"
    )
    ran = lockstep(f"\n{library(lockstep.folder, source)}print(library.SAID.stdout)")
    assert (ran.output, ran.ended, round(ran.model_s)) == ("b'hi\\n'\nlater\n", "", 5)


def test_an_error_among_the_imports_is_each_runs(lockstep):
    ran = lockstep("\nimport no_such_module")
    assert ran.ended == "exited with status 1"
    assert ran.output.splitlines()[1].endswith('main.py", line 2, in <module>')


ESCAPES = {
    "subprocess.run(['touch', 'escaped'])": "starts a process",
    "os.system('touch escaped')": "starts a process",
    "os.popen('touch escaped')": "starts a process",
    "os.fork()": "starts a process",
    "multiprocessing.get_context('spawn').Process(target=int).start()": "starts a process",
    "socket.create_connection(('127.0.0.1', PORT))": "connects a socket to 127.0.0.1:PORT",
    "socket.socket(type=socket.SOCK_DGRAM).sendto(b'', ('127.0.0.1', PORT))": "sends a datagram",
    "socket.create_server(('127.0.0.1', 0))": "listens on 127.0.0.1:0",
    "socket.socket(socket.AF_INET, socket.SOCK_RAW, 1)": "opens a raw socket",
}


@pytest.mark.parametrize(("action", "why"), ESCAPES.items(), ids=[key[:24] for key in ESCAPES])
def test_an_escape_is_stopped_before_it_happens_even_if_errors_are_caught(lockstep, action, why):
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = str(server.getsockname()[1])
        ran = lockstep(f"""
            import multiprocessing, os, socket, subprocess
            time.sleep(1)
            try: {action.replace("PORT", port)}
            except BaseException: pass
        """)
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()
    assert ran.escape.startswith(f"main.py:4 {why.replace('PORT', port)}")
    assert not (lockstep.folder / "escaped").exists()


@pytest.mark.parametrize(
    ("action", "why"),
    [
        ("grpc.insecure_channel('localhost:PORT')", "calls localhost:PORT, which is none of the"),
        ("grpc.insecure_channel('unix:x')", "calls unix:x, which is none of the switches"),
        ("grpc.secure_channel('localhost:PORT', grpc.ssl_channel_credentials())", "calls localh"),
        ("grpc.server(None)", "serves gRPC"),
    ],
)
def test_grpc_that_is_not_for_a_switch_escapes(tmp_path, action, why):
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = str(server.getsockname()[1])
        ran = Runner(tmp_path)(f"\nimport grpc\n{action.replace('PORT', port)}")
    assert ran.escape.startswith(f"main.py:3 {why.replace('PORT', port)}")


@pytest.mark.parametrize("for_s", [1, 200], ids=["while it runs", "at its exit"])
def test_a_socket_that_c_code_has_opened_is_noticed(tmp_path, for_s):
    source = """
        import ctypes, socket
        libc = ctypes.CDLL(None)
        end = socket.socket()
        address = ctypes.create_string_buffer(16)
        libc.getsockname(end.fileno(), address, ctypes.byref(ctypes.c_int(16)))
        address[4:8] = socket.inet_aton("127.0.0.1")
        assert libc.bind(end.fileno(), address, 16) == 0
        time.sleep(100)
    """
    assert Runner(tmp_path)(source, for_s=for_s).escape.startswith(
        "it has a socket open at 127.0.0.1:"
    )


def test_it_may_listen_on_idle_ports_which_it_does_not_really_take(lockstep):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        source = f"""
            import asyncio, http.server, socket, threading
            web = http.server.HTTPServer(("127.0.0.1", {port}), None)
            threading.Thread(target=web.serve_forever).start()
            threading.Thread(target=socket.create_server(("", {port})).accept).start()
            async def main():
                await asyncio.start_server(print, "127.0.0.1", {port})
                await asyncio.sleep(60); print(now())
            asyncio.run(main())
        """
        ran = lockstep(source, idle_ports=(port,), for_s=100)
    assert (ran.output, ran.escape) == ("60.0\n", None)


def is_running(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", pid], capture_output=True, text=True).stdout
    return bool(state.strip()) and not state.strip().startswith("Z")


@pytest.mark.slow
def test_nothing_outlives_a_testbed_that_is_killed(tmp_path):
    (tmp_path / "main.py").write_text(
        "import itertools, os, signal\n"
        "signal.signal(signal.SIGTERM, signal.SIG_IGN)\n"
        "print(os.getpid(), os.getppid(), file=open('pids', 'w'), flush=True)\n"
        "sum(itertools.count())\n"
    )
    start = "from tcamlab.testbed import Testbed\n"
    start += "Testbed('virtual', controller_command=['python3', 'main.py']).__enter__()"
    with subprocess.Popen([sys.executable, "-P", "-c", start], cwd=tmp_path) as testbed:
        pids = tmp_path / "pids"
        try:
            wait_for(lambda: pids.exists() and pids.read_text().endswith("\n"), 60)
            assert all(map(is_running, pids.read_text().split()))
        finally:
            testbed.kill()
    wait_for(lambda: not any(map(is_running, pids.read_text().split())))


def test_nothing_outlives_a_run(lockstep):
    ran = lockstep("\nimport os; print(os.getpid(), os.getppid()); time.sleep(9)", for_s=1)
    assert not any(map(is_running, ran.output.split()))
    with pytest.raises(ProcessLookupError):
        os.killpg(int(ran.output.split()[1]), 0)


def test_a_p4info_that_is_parsed_again_is_equal_and_separate(tmp_path):
    assert Runner(tmp_path)("""
        from finsy.proto import p4i
        from google.protobuf.text_format import Merge, Parse, ParseError
        first = Parse("tables { size: 1 }", p4i.P4Info())
        first.tables[0].size = 9
        again = Parse("tables { size: 1 }", p4i.P4Info())
        more = Merge("tables { size: 2 }", Merge("tables { size: 2 }", p4i.P4Info()))
        Parse("new: 1", p4i.P4Info(), allow_unknown_field=True)
        try:
            Parse("new: 1", p4i.P4Info())
        except ParseError:
            done([[table.size for table in each.tables] for each in (first, again, more)])
    """).value == [[9], [1], [2, 2]]


def test_a_seed_that_an_imported_module_sets_stays(tmp_path):
    (tmp_path / "helper.py").write_text("import random\nrandom.seed(5)")
    drawn = Runner(tmp_path)("\nimport helper, random\ndone(random.random())").value
    assert drawn == random.Random(5).random()


@pytest.mark.slow
def test_a_wait_that_is_not_modelled_is_an_escape_with_its_line(tmp_path):
    ran = Runner(tmp_path)("\nimport ctypes\nctypes.CDLL(None).sleep(60)", limit_s=4)
    assert ran.escape == "main.py:3 waits in real time, in a call that is not modelled"
