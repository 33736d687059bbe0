"""A controller of the user's own: a command, started beside a network."""

import asyncio
import json
import shlex
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Protocol

from tcamlab.core.clock.live_loop import dilation
from tcamlab.core.errors import TcamlabError
from tcamlab.core.files.owner import give_to_user
from tcamlab.core.model.profile import profile_names
from tcamlab.testbed.network.network_plan import NetworkPlan
from tcamlab.testbed.network.options import LOCKSTEP_KEYS
from tcamlab.testbed.network.stats import ReadStats, Stats
from tcamlab.testbed.network.supervisor import SupervisedCommand, command_environment

NETWORK_VARIABLE, PROFILES_VARIABLE = "TCAMLAB_NETWORK", "TCAMLAB_PROFILES"
DILATION_VARIABLE = "TCAMLAB_DILATION"
FORMAT = 1
LOG = "controller.log"
QUIET_S = 0.5
CONNECT_S = 20
"""The wall seconds that it gets to become the primary of any switch."""
_STRAGGLERS_S, _NEVER_QUIET_S, _LOOK_S = 3, 60, 0.05

_SIGNS = ("elections", "capacity", "writes_applied", "writes_refused")


class ControllerFailed(TcamlabError):
    """An external controller has crashed, or has never taken a switch."""


class Process(Protocol):
    """One run of the command."""

    ended: asyncio.Future[str]
    """Resolves to how it ended, in words: empty for status 0."""

    def tail(self) -> str:
        """Return the end of its output, as one line for a message."""

    async def close(self) -> None:
        """End it, and all that it has started."""


class ExternalController:
    """Runs the options' `controller_command`, and tells from the switches when it is ready."""

    def __init__(self, plan: NetworkPlan, addresses: Mapping[str, str], stats: ReadStats) -> None:
        self.warnings: list[str] = []
        self._plan, self._options = plan, plan.options
        self._words = plan.options.controller_command or ()
        self._name = f"`{shlex.join(self._words)}`"
        self._folder = Path(plan.options.folder or "")
        self._addresses = addresses
        self._lasting = ExitStack()
        """What is kept across restarts."""
        self._stats = stats
        self._command: Process | None = None
        self._has_ended = asyncio.Event()
        self._elections: dict[str, int] = {}
        self._started_at = 0.0

    async def start(self) -> None:
        """Start the command. Its log and its network's file go with the record, if there is one."""
        files = self._options.trace or Path(self._lasting.enter_context(TemporaryDirectory()))
        topology = self._plan.topology
        switches = {
            name: {"address": self._addresses[name], "device_id": device_id}
            for name, device_id in topology.switches.items()
        }
        network = {"switches": switches, **topology.as_dict()}
        named = {name: self._options.profile_name(name) for name in switches}
        profiles = {
            n: p if p in profile_names() else str(Path(p).absolute()) for n, p in named.items()
        }
        self._elections = {name: each["elections"] for name, each in (await self._stats()).items()}
        (path := files.absolute() / "network.json").write_text(
            json.dumps({"format": FORMAT, **network})
        )
        variables = {
            NETWORK_VARIABLE: str(path),
            PROFILES_VARIABLE: json.dumps(profiles),
            DILATION_VARIABLE: repr(dilation()),
        }
        self._command = self._launch(files / LOG, variables)
        self._command.ended.add_done_callback(lambda _: self._has_ended.set())
        self._started_at = asyncio.get_running_loop().time()
        for each in (path, files / LOG):
            give_to_user(each)

    async def stop(self) -> None:
        """End the command, and all that it has started. It can be started again."""
        command, self._command = self._command, None
        if command:
            await command.close()

    async def close(self) -> None:
        """End the command for good."""
        with self._lasting:
            await self.stop()

    def check(self) -> None:
        """Raise if it has crashed. To end with status 0 is fine: a script may be done."""
        if self._command and self._command.ended.done() and (how := self._command.ended.result()):
            raise self._failure(how)

    def check_halted(self) -> None:
        """Raise if the clock had to stop it, which the wall's never does."""

    def set_switch(self, name: str, up: bool) -> None:
        """Note that a switch has died or returned. Over real gRPC, the controller sees that."""

    async def guard(self) -> None:
        """Wait for ever, and raise as soon as the controller crashes."""
        while True:
            self.check()
            await self._has_ended.wait()
            self._has_ended.clear()

    async def ready(self, greet: Callable[[], None] | None = None) -> None:
        """Wait until it is the primary of the switches, and its writes are quiet.

        At its first start there is a `greet`, which has the hosts announce themselves toward the
        end of the wait. The option `start_after_s` then sets the time in place of the writes.
        """
        after_s = self._options.start_after_s if greet else None
        if greet and after_s is not None:
            await asyncio.sleep(max(0, after_s - QUIET_S / 2))
            greet()
            await asyncio.sleep(min(after_s, QUIET_S / 2))
        await self._first_election()
        if after_s is None:
            await self._quiet(QUIET_S / 2, patient=True)
            if greet:
                greet()
            await self._quiet(QUIET_S / 2, again_s=QUIET_S)
        if absent := self._absent(await self._stats()):
            self._warn(f"the controller has not taken {' '.join(absent)}")

    def _launch(self, log: Path, variables: Mapping[str, str]) -> Process:
        given = [key for key in LOCKSTEP_KEYS if getattr(self._options, key) is not None]
        for setting in (*self._plan.given_costs, *given):
            self._warn(f"{setting} has no effect on a controller that runs in real time")
        environment, typed = command_environment(variables), self._options.typed_input
        return SupervisedCommand(self._words, self._folder, log, environment, typed)

    def _never_connects(self, waited_s: float) -> str | None:
        """Return why to give up on a controller that has taken no switch yet, or None."""
        return f"ran for {CONNECT_S} s" if waited_s * dilation() > CONNECT_S else None

    async def _first_election(self) -> None:
        now = asyncio.get_running_loop().time
        while (stats := await self._stats()) and len(self._absent(stats)) == len(stats):
            self.check()
            waited_s = now() - self._started_at
            has_left = self._command is not None and self._command.ended.done()
            if how := "ended" if has_left else self._never_connects(waited_s):
                raise self._failure(f"{how}, and never became the primary of any switch")
            await asyncio.sleep(max(_LOOK_S / dilation(), waited_s / 1000))

    def _absent(self, stats: Stats) -> list[str]:
        """Return the switches that have had no election since it started."""
        return [
            name for name, each in stats.items() if each["elections"] == self._elections.get(name)
        ]

    async def _quiet(self, seconds: float, *, patient: bool = False, again_s: float = 0) -> None:
        """Wait until the switches' counts have not changed for `seconds`.

        Once there has been a change, wait for `again_s` if that is longer. If `patient`, wait
        longer for switches that have no primary or no program.
        """
        now = asyncio.get_running_loop().time
        last, since, began = None, 0.0, now()
        while True:
            self.check()
            stats = await self._stats()
            seen = [[each.get(key) for key in _SIGNS] for each in stats.values()]
            is_busy = any(
                s.get("writes_waiting") or s.get("writes_trailing") for s in stats.values()
            )
            if seen != last or is_busy:
                seconds = seconds if last is None else max(seconds, again_s)
                last, since = seen, now()
            is_partial = self._absent(stats) or any("tables" not in s for s in stats.values())
            if now() - since >= (_STRAGGLERS_S if patient and is_partial else seconds):
                return
            if now() - began > _NEVER_QUIET_S:
                self._warn(f"writes were not quiet within {_NEVER_QUIET_S} s: set start_after_s")
                return
            await asyncio.sleep(_LOOK_S)

    def _warn(self, warning: str) -> None:
        if warning not in self.warnings:
            self.warnings.append(warning)

    def _failure(self, how: str) -> ControllerFailed:
        assert self._command is not None
        return ControllerFailed(
            "; ".join([f"{self._name} {how}", *self.warnings, self._command.tail()])
        )
