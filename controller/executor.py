"""Carrying out the commands of apps."""

import asyncio
import logging
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence

from tcamlab.controller.commands import (
    Attach,
    Command,
    Count,
    Host,
    InOrder,
    Install,
    Learn,
    Pause,
    Remember,
    Remove,
    Send,
)
from tcamlab.controller.switch.connection import Connection
from tcamlab.controller.switch.writer import Done
from tcamlab.controller.timeouts.cache import RuleCache
from tcamlab.controller.view import EditableView
from tcamlab.core.clock.tasks import Tasks
from tcamlab.core.errors import Code, RpcError, TcamlabError

log = logging.getLogger(__name__)


class _Group:
    """Calls `done` once every part has reported, with the first error if there was one."""

    __slots__ = ("_done", "_error", "open")

    def __init__(self, done: Done) -> None:
        self.open = 1
        self._done = done
        self._error: TcamlabError | None = None

    def __call__(self, error: TcamlabError | None) -> None:
        self._error = self._error or error
        self.open -= 1
        if not self.open:
            self._done(self._error)


class _Stages:
    """Starts each stage when the one before has ended. It loops over those that end at once, since
    a call for each would overflow the stack."""

    def __init__(
        self,
        stages: Iterable[Sequence[Command]],
        run: Callable[[Sequence[Command], Done], None],
        done: Done,
        failed: Callable[[TcamlabError, Iterable[Sequence[Command]]], None],
    ) -> None:
        self._rest = filter(None, stages)
        self._run = run
        self._done = done
        self._failed = failed
        self._is_starting = self._has_ended = False

    def advance(self) -> None:
        for stage in self._rest:
            self._is_starting, self._has_ended = True, False
            self._run(stage, self._ended)
            self._is_starting = False
            if not self._has_ended:
                return
        self._done(None)

    def _ended(self, error: TcamlabError | None) -> None:
        if error is not None:
            self._failed(error, self._rest)
        elif self._is_starting:
            self._has_ended = True
        else:
            self.advance()


class Executor:
    def __init__(
        self,
        model: EditableView,
        tasks: Tasks,
        sessions: Mapping[str, Connection],
        caches: Mapping[str, RuleCache],
        on_host: Callable[[Host, Host | None], None],
        on_topology: Callable[[], None],
    ) -> None:
        self.drops: Counter[str] = Counter()
        self._model = model
        self._tasks = tasks
        self._sessions = sessions
        self._caches = caches
        self._on_host = on_host
        self._on_topology = on_topology
        self._reported: set[str] = set()

    def run(self, commands: Sequence[Command], done: Done | None = None) -> None:
        """Start the commands together. `done` hears when all have ended."""
        group = _Group(done or self.report)
        model = self._model
        for command in commands:
            match command:
                case Send(switch, port, frame):
                    if not self._sessions[switch].packet_out(port, frame):
                        self.drops["packet_out_refused"] += 1
                case Install(switch, rule, cached):
                    group.open += 1
                    writer = self._caches[switch] if cached else self._sessions[switch].writer
                    writer.install(rule, group)
                case Remove(switch, rule):
                    group.open += 1
                    self._caches[switch].forget(rule)
                    self._sessions[switch].writer.remove(rule, group)
                case InOrder():
                    group.open += 1
                    self._run_stages(command, group)
                case Pause(seconds):
                    group.open += 1
                    self._later(seconds, group)
                case Remember(key, value):
                    model.change(model.remember, key, value)
                case Count(key, up_to, then):
                    count = model.shared.get(key)
                    count = count + 1 if isinstance(count, int) else 1
                    is_reached = up_to is not None and count >= up_to
                    model.change(model.remember, key, None if is_reached else count)
                    if is_reached:
                        group.open += 1
                        self.run(then, group)
                case Learn(host) if (before := model.hosts.get(host.ip)) != host:
                    model.change(model.learn, host)
                    self._on_host(host, before)
                case Attach(port, peer) if port not in model.cables or model.cables[port] != peer:
                    model.change(model.attach, port, peer)
                    self._on_topology()
        group(None)

    def report(self, error: TcamlabError | None) -> None:
        """Log each kind of failure once. The statistics count them all."""
        if error is None or (isinstance(error, RpcError) and error.code is Code.UNAVAILABLE):
            return
        if str(error) not in self._reported and len(self._reported) < 100:
            self._reported.add(str(error))
            log.warning("a rule was refused: %s", error)

    def _later(self, seconds: float, done: Done) -> None:
        async def wait() -> None:
            await asyncio.sleep(seconds)
            done(None)

        self._tasks.spawn(wait())

    def _run_stages(self, plan: InOrder, done: Done) -> None:
        def failed(error: TcamlabError, rest: Iterable[Sequence[Command]]) -> None:
            if held := sum(isinstance(command, Send) for stage in rest for command in stage):
                self.drops["rule_refused"] += held
            self.run(plan.otherwise, lambda _: done(error))

        _Stages(plan.stages, self.run, done, failed).advance()
