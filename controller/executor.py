"""Carrying out the commands of apps."""

import asyncio
import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain
from typing import NamedTuple

from tcamlab.controller.commands import (
    Attach,
    Command,
    Count,
    Discard,
    Forget,
    Host,
    InOrder,
    Install,
    Learn,
    Measure,
    Pause,
    PlanBasis,
    Remember,
    Remove,
    Send,
    Stamp,
    Update,
)
from tcamlab.controller.flows import Flow, FlowActivity
from tcamlab.controller.steer import Steer
from tcamlab.controller.steer_queue import SteerQueue
from tcamlab.controller.switch.connection import Connection
from tcamlab.controller.switch.pacer import WritePacer
from tcamlab.controller.switch.write_path import Done
from tcamlab.controller.view.network import EditableView, View
from tcamlab.core import program
from tcamlab.core.clock.tasks import Tasks
from tcamlab.core.drops import Drops
from tcamlab.core.errors import Code, RpcError, TcamlabError

log = logging.getLogger(__name__)


class Listeners(NamedTuple):
    """The callbacks by which the executor tells the controller of changes and results."""

    on_host: Callable[[Host, Host | None], None]
    on_topology: Callable[[], None]
    on_unfinished: Callable[[bool], None]
    """Called when an `Update` fails or is cut short, with True if it is worth retrying at once."""
    on_measured: Callable[[str, Mapping[Flow, FlowActivity | None]], None]
    """Called with the owner that sent a `Measure`, and the readings."""


class _Author(NamedTuple):
    """The app that commands came from, and the settings that they inherit from their plan."""

    owner: str
    basis: PlanBasis | None = None
    background: bool = False
    hurry: asyncio.Event | None = None
    """An event that cuts every `Pause` short once it is set."""


class _Group:
    """Calls `done` once every part has reported, with the first error if there was one."""

    __slots__ = ("_done", "_error", "_open")

    def __init__(self, done: Done) -> None:
        self._open = 1
        self._done = done
        self._error: TcamlabError | None = None

    def part(self) -> Done:
        """Add a part, and return the callback by which it reports."""
        self._open += 1
        return self

    def __call__(self, error: TcamlabError | None) -> None:
        self._error = self._error or error
        self._open -= 1
        if not self._open:
            self._done(self._error)


class _Stages:
    """Starts each stage of an `InOrder` when the one before has ended.

    It loops over stages that end at once, since a call for each would overflow the stack.
    """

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
    """Carries out apps' commands: as writes, packet-outs, or changes to the view."""

    def __init__(
        self,
        view: EditableView,
        tasks: Tasks,
        connections: Mapping[str, Connection],
        pacer: WritePacer,
        drops: Drops,
        listeners: Listeners,
        steering: Callable[[Steer, str, View], Command],
    ) -> None:
        self._view = view
        self._tasks = tasks
        self._connections = connections
        self._pacer = pacer
        self._drops = drops
        self._listeners = listeners
        self._steering = steering
        self._steer_queues: dict[str, SteerQueue] = {}
        self._reported: set[str] = set()

    def run(self, owner: str, commands: Sequence[Command], done: Done | None = None) -> None:
        """Start the commands together, and call `done` when all have ended."""
        self._run(_Author(owner), commands, done or self.report)

    def report(self, error: TcamlabError | None) -> None:
        """Log each kind of failure once. The statistics count them all."""
        if error is None or (isinstance(error, RpcError) and error.code is Code.UNAVAILABLE):
            return
        if str(error) not in self._reported and len(self._reported) < 100:
            self._reported.add(str(error))
            log.warning("a rule was refused: %s", error)

    def _run(self, author: _Author, commands: Sequence[Command], done: Done) -> None:
        group = _Group(done)
        self._pacer.begin_plan()
        is_outdated = author.basis is not None and not self._view.is_current(author.basis)
        for command in commands:
            match command:
                case Send() if self._pacer.is_writing:
                    self._drops.presume_lost("controller_stopped", command.frame)
                    self._pacer.after_writes(self._send, *command)
                case Send():
                    self._send(*command)
                case Discard(cause, frame):
                    self._drops.add(cause, frame)
                case Install() | Remove() | Stamp() | Measure() if is_outdated:
                    pass
                case Install(switch, rule, cached):
                    path = self._connections[switch].path
                    path.install(
                        rule,
                        author.owner,
                        group.part(),
                        cached=cached,
                        background=author.background,
                    )
                case Remove(switch, rule):
                    self._connections[switch].path.remove(
                        rule, author.owner, group.part(), background=author.background
                    )
                case InOrder():
                    self._run_stages(author, command, group.part())
                case Steer():
                    self._steer_queue_of(author.owner).add(command, group.part())
                case Update():
                    self._update(author, command, group.part())
                case Measure():
                    self._tasks.spawn(self._measure(author, command, group.part()))
                case Stamp():
                    self._stamp(author, command, group.part())
                case Pause(seconds):
                    self._tasks.spawn(_pause(seconds, author.hurry, group.part()))
                case Count():
                    self._count(author, command, group.part())
                case _:
                    self._record(command)
        group(None)

    def _send(self, switch: str, port: int, frame: bytes) -> None:
        if self._connections[switch].packet_out(port, frame):
            self._drops.presume_lost("control_channel", frame)
        else:
            self._drops.add("packet_out_refused", frame)

    def _record(self, command: Command) -> None:
        """Carry out a command that changes only the view."""
        view = self._view
        match command:
            case Remember(key, value):
                view.change(view.remember, key, value)
            case Learn(host) if (before := view.hosts.get(host.ip)) != host:
                view.change(view.learn, host)
                self._listeners.on_host(host, before)
            case Forget(ip):
                view.change(view.forget, ip)
            case Attach(port, peer) if port not in view.cables or view.cables[port] != peer:
                view.change(view.attach, port, peer)
                self._listeners.on_topology()

    def _count(self, author: _Author, command: Count, done: Done) -> None:
        count = self._view.shared.get(command.key)
        count = count + 1 if isinstance(count, int) else 1
        is_reached = command.up_to is not None and count >= command.up_to
        self._record(Remember(command.key, None if is_reached else count))
        self._run(author, command.then if is_reached else (), done)

    def _stamp(self, author: _Author, command: Stamp, done: Done) -> None:
        versions, proxy_port = self._view.tables[command.switch].default(program.SETTINGS).args
        rule = program.settings(versions & ~command.mask | command.value, proxy_port)
        self._connections[command.switch].path.install(
            rule, author.owner, done, background=author.background
        )

    def _steer_queue_of(self, owner: str) -> SteerQueue:
        def start(steer: Steer, hurry: asyncio.Event, done: Done) -> None:
            try:
                plan = self._steering(steer, owner, self._view)
            except TcamlabError as error:
                done(TcamlabError(f"{owner}'s Steer: {error}"))
            else:
                self._run(_Author(owner, hurry=hurry), [plan], done)

        return self._steer_queues.setdefault(owner, SteerQueue(start, self._view.basis))

    def _update(self, author: _Author, update: Update, done: Done) -> None:
        def ended(error: TcamlabError | None) -> None:
            view.end_repair(flows, basis)
            # A change of topology has its own repair. A host's move repairs only its own flows.
            is_orphaned = basis.topology_version == view.topology_version and len(flows) > 1
            if error or (is_orphaned and not view.is_current(basis)):
                self._listeners.on_unfinished(error is None)
            done(error)

        view, (commands, basis, flows, background) = self._view, update
        view.begin_repair(flows, basis)
        self._run(_Author(author.owner, basis, background or author.background), commands, ended)

    async def _measure(self, author: _Author, command: Measure, done: Done) -> None:
        path, found = self._connections[command.switch].path, {}
        with suppress(RpcError):  # without readings, every flow counts as possibly live
            rules = list(dict.fromkeys(command.rules.values()))
            found = await path.activity(rules, background=author.background or command.background)
        done(None)
        if author.basis is None or self._view.is_current(author.basis):
            activity = {flow: found.get(rule.match) for flow, rule in command.rules.items()}
            self._listeners.on_measured(author.owner, activity)

    def _run_stages(self, author: _Author, plan: InOrder, done: Done) -> None:
        def failed(error: TcamlabError, rest: Iterable[Sequence[Command]]) -> None:
            is_lost = isinstance(error, RpcError) and error.code is Code.UNAVAILABLE
            for command in chain.from_iterable(rest):
                if isinstance(command, Send):
                    self._drops.add("control_lost" if is_lost else "rule_refused", command.frame)
            self._run(author, plan.otherwise, lambda _: done(error))

        _Stages(plan.stages, partial(self._run, author), done, failed).advance()


async def _pause(seconds: float, hurry: asyncio.Event | None, done: Done) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await (hurry or asyncio.Event()).wait()
    done(None)
