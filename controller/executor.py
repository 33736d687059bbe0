"""Carrying out the commands of apps."""

import asyncio
import logging
from collections import Counter
from collections.abc import Callable, Mapping, Sequence

from tcamlab.controller.commands import (
    Attach,
    Command,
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
                    self._run_stage(command, 0, group)
                case Pause(seconds):
                    group.open += 1
                    self._later(seconds, group)
                case Remember(key, value):
                    model.change(model.remember, key, value)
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

    def _run_stage(self, plan: InOrder, index: int, done: Done) -> None:
        def then(error: TcamlabError | None) -> None:
            if error is None:
                self._run_stage(plan, index + 1, done)
                return
            skipped = [command for stage in plan.stages[index + 1 :] for command in stage]
            if held := sum(isinstance(command, Send) for command in skipped):
                self.drops["rule_refused"] += held
            self.run(plan.otherwise, lambda _: done(error))

        while index < len(plan.stages) and not plan.stages[index]:
            index += 1
        if index < len(plan.stages):
            self.run(plan.stages[index], then)
        else:
            done(None)
