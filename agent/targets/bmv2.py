"""Starting BMv2's simple_switch_grpc, for one agent alone to drive."""

import asyncio
import shutil
import socket
import subprocess
import tempfile
import time
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager, suppress
from functools import cache
from pathlib import Path

from tcamlab.agent.linux import netns
from tcamlab.agent.targets.target import DataPlaneLostError
from tcamlab.core.clock.live_loop import dilation
from tcamlab.core.errors import TcamlabError

BINARY = "simple_switch_grpc"
INSTALL_PAGE = "https://github.com/p4lang/behavioral-model#installing-bmv2"

_START_TIMEOUT_S = 30
_EXIT_WAIT_S = 1  # its sockets close a little before it has ended


def installed() -> bool:
    """True if simple_switch_grpc is on PATH."""
    return shutil.which(BINARY) is not None


def choose_target(wanted: str) -> str:
    """Return the target to use: `auto` becomes `bmv2` if that is installed, or `embedded`.

    An explicit `bmv2` is refused where it is missing.
    """
    if wanted == "bmv2" and not installed():
        raise TcamlabError(f"{BINARY} is not on PATH: use --target embedded, or see {INSTALL_PAGE}")
    if wanted == "auto":
        return "bmv2" if installed() else "embedded"
    return wanted


@cache
def version() -> str:
    """Return the installed BMv2's version, or "unknown"."""
    return (_output_of("--version").split() or ["unknown"])[0]


@asynccontextmanager
async def running_bmv2(
    interfaces: Mapping[int, str], cpu_port: int, namespace: int | None = None, priorities: int = 1
) -> AsyncIterator[str]:
    """Run BMv2 as device 0 with no program, and yield its gRPC address: a private Unix socket."""
    with tempfile.TemporaryDirectory(prefix="tcamlab-bmv2-") as name:
        folder = Path(name)
        log, path = folder / "log", folder / "grpc"
        # The kernel ends BMv2 when its agent ends, however that happens.
        command = ["setpriv", "--pdeathsig", "KILL"] if shutil.which("setpriv") else []
        # A build that logs formats every message even with nowhere to write it, and throws at a
        # negative argument of an action.
        command += [BINARY, "--no-p4", "--log-level", "off", *_build_flags(folder)]
        for port, interface in interfaces.items():
            command += ["-i", f"{port}@{interface}"]
        command += ["--", "--grpc-server-addr", f"unix:{path}", "--cpu-port", str(cpu_port)]
        if priorities > 1:
            command += ["--priority-queues", str(priorities)]
        with log.open("wb") as output, netns.entered(namespace):
            process = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                cwd=folder,
                start_new_session=True,
            )
        try:
            await _await_socket(process, path, log)
            yield f"unix:{path}"
        except DataPlaneLostError:
            with suppress(subprocess.TimeoutExpired):
                process.wait(_EXIT_WAIT_S)
                raise DataPlaneLostError(_exit_message(process, log)) from None
            raise
        finally:
            process.kill()
            process.wait()


async def _await_socket(process: subprocess.Popen[bytes], path: Path, log: Path) -> None:
    deadline = time.monotonic() + _START_TIMEOUT_S
    while True:
        with socket.socket(socket.AF_UNIX) as probe:
            if probe.connect_ex(str(path)) == 0:
                return
        if process.poll() is not None:
            raise TcamlabError(_exit_message(process, log))
        if time.monotonic() > deadline:
            raise TcamlabError(f"{BINARY} did not start within {_START_TIMEOUT_S} s")
        await asyncio.sleep(0.01 / dilation())


def _exit_message(process: subprocess.Popen[bytes], log: Path) -> str:
    """Describe how BMv2 ended, with the last line of its log."""
    said = log.read_text(errors="replace").strip().splitlines() or ["it said nothing"]
    if (status := process.returncode) < 0:
        return f"{BINARY} died of signal {-status}; its log ends: {said[-1]}"
    return f"{BINARY} exited with status {status}: {said[-1]}"


def _build_flags(folder: Path) -> list[str]:
    """Return the flags that give Thrift and nanomsg private addresses, if this build has them.

    Their default addresses clash between switches.
    """
    usage = _output_of("--help")
    flags = []
    if "--thrift-port" in usage:
        with socket.create_server(("127.0.0.1", 0)) as free:
            flags += ["--thrift-port", str(free.getsockname()[1])]
    if "--notifications-addr" in usage:
        flags += ["--notifications-addr", f"ipc://{folder}/notifications"]
    return flags


def _output_of(flag: str) -> str:
    try:
        return subprocess.run([BINARY, flag], capture_output=True, text=True, timeout=20).stdout
    except (OSError, subprocess.TimeoutExpired) as error:
        raise TcamlabError(f"cannot run {BINARY}: {error}") from None
