"""The controller: sessions with switches, the view, and the apps between them.

Port, topology and expiry events are handled as they arrive, in this process. Only packet-ins queue,
so nothing that keeps the view true ever waits behind them.
"""

import asyncio
import time
from collections.abc import Collection, Iterable, Sequence
from functools import partial
from random import Random
from typing import Any, Self

from finsy.proto import p4r

from tcamlab.controller.app import App
from tcamlab.controller.commands import Command, Host, Port, count_rules
from tcamlab.controller.executor import Executor
from tcamlab.controller.guard import Apps
from tcamlab.controller.maestro.intake import Intake
from tcamlab.controller.maestro.workers import InlineWorker, ProcessWorker, Worker
from tcamlab.controller.mazu.reorder import Reorder
from tcamlab.controller.options import ControllerOptions
from tcamlab.controller.registry import build_apps
from tcamlab.controller.switch.connection import Connection, Switch
from tcamlab.controller.timeouts import policy_factory
from tcamlab.controller.timeouts.cache import RuleCache
from tcamlab.controller.view import EditableView, JournalLine, View
from tcamlab.core.clock.tasks import Tasks
from tcamlab.core.clock.virtual_loop import VirtualLoop
from tcamlab.core.errors import TcamlabError, unknown
from tcamlab.core.p4runtime.client import Client, Reading
from tcamlab.core.rules import expiry

TICK_S = 0.25
_REPAIR_RETRY_S = 1.0
_STRAIN_WINDOW_S, _STRAINED, _STRAINED_PACKETS = 0.25, 0.6, 300


class Controller:
    """Use it with `async with`. It is ready once every switch is programmed."""

    def __init__(
        self,
        switches: Sequence[Switch],
        options: ControllerOptions,
        links: Iterable[tuple[Port, Port | None]] | None = None,
        apps: Sequence[App] | None = None,
    ) -> None:
        """`links` has None for the far end of a port with hosts. Without it, LLDP finds them.

        `apps` replaces those that the options name.
        """
        profiles = {switch.name: switch.profile for switch in switches}
        for name in options.weights.keys() - profiles.keys():
            raise TcamlabError("weights: " + unknown("switch", name, profiles))
        if links is None:
            options = options.model_copy(
                update={"apps": ("discovery", *(options.apps or ("routing",)))}
            )
        self._loop = asyncio.get_running_loop()
        self._model = model = EditableView(profiles, discovering=links is None)
        for link in links or ():
            model.attach(*link)
        self._tasks = Tasks()
        self._apps = Apps(build_apps(options) if apps is None else apps)
        self._apps.check(model)
        new_policy = policy_factory(options.timeouts)
        self._sessions = {
            switch.name: Connection(switch, model, self._tasks, self._topology_changed)
            for switch in switches
        }
        self._caches = {
            name: RuleCache(
                name, model, session.writer, new_policy, Random(f"{options.seed}{name}")
            )
            for name, session in self._sessions.items()
        }
        self._executor = Executor(
            model,
            self._tasks,
            self._sessions,
            self._caches,
            self._host_learned,
            self._topology_changed,
        )
        self._processes: list[ProcessWorker] = []
        self._workers = self._make_workers(options, in_process=apps is not None)
        self.intake = Intake(options, model, self._workers, self._execute_batch)
        for name, session in self._sessions.items():
            for client in (session.client, *([session.proxy.client] if session.proxy else [])):
                client.on_packet = partial(self._packet_in, name, client)
            if "rr" in options.mazu:
                session.writer.planner = Reorder(profiles[name])
            session.client.on_idle = partial(self._idled, session)
            session.on_synced = self._caches[name].resync
        self._repair_wanted = asyncio.Event()
        self._repairing = False
        self._repair_cost_s = options.repair_cost_ms / 1000
        self._first_repair: asyncio.Future[TcamlabError | None] = self._loop.create_future()

    @property
    def view(self) -> View:
        return self._model

    @property
    def is_idle(self) -> bool:
        """Whether nothing waits: no packet-in, no repair and no write."""
        return (
            self.intake.is_idle
            and not (self._repairing or self._repair_wanted.is_set())
            and all(session.writer.is_idle for session in self._sessions.values())
        )

    async def __aenter__(self) -> Self:
        try:
            await self.start()
        except BaseException:
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._tasks.close()
        for worker in self._workers:
            await worker.close()

    async def apply(self, commands: Sequence[Command]) -> None:
        """Carry out commands as an app's would be, and raise if a switch refuses any."""
        if error := await self._carry_out(commands):
            raise error

    def stats(self) -> dict[str, Any]:
        dispatcher = self.intake.dispatcher
        return {
            "handled": self.intake.handled,
            "batches": self.intake.batches,
            "queued": dispatcher.queued(),
            "app_errors": dict(self._apps.errors),
            "drops": dict(self._executor.drops),
            "switches": {
                name: {
                    "packet_ins": dispatcher.received[name],
                    "overflow": dispatcher.overflow[name],
                    "writes": session.writer.writes,
                    "updates": session.writer.updates,
                    "refused": session.writer.refused + self._caches[name].refused,
                    "evictions": self._caches[name].evictions,
                }
                for name, session in self._sessions.items()
            },
        }

    def _make_workers(self, options: ControllerOptions, *, in_process: bool) -> Sequence[Worker]:
        """On the virtual clock, workers are only their stated service times."""
        if in_process or not options.workers or isinstance(self._loop, VirtualLoop):
            return [InlineWorker(self._apps, self._model)] * max(options.workers, 1)
        self._processes = [
            ProcessWorker(options, self._apps, self._model) for _ in range(options.workers)
        ]
        self._model.journal = self._journal
        self._apps.crosses_processes = True
        return self._processes

    def _journal(self, entry: JournalLine) -> None:
        for worker in self._processes:
            worker.record(entry)

    async def start(self, absent: Collection[str] = ()) -> None:
        """Every switch must answer, except those known to be `absent`: they join when they can."""
        for session in self._sessions.values():
            if session.proxy:
                self._tasks.spawn(session.proxy.run())
            self._tasks.spawn(session.run())
        await asyncio.gather(*(worker.start() for worker in self._processes))
        for name, session in self._sessions.items():
            if (error := await session.first_try) and name not in absent:
                raise TcamlabError(f"cannot control {name}: {error.message}")
        self._tasks.spawn(self._repair())
        if refusal := await self._first_repair:
            raise TcamlabError(f"cannot program the network: {refusal}")
        for number in range(len(self._workers)):
            self._tasks.spawn(self.intake.work(number))
        if not isinstance(self._loop, VirtualLoop):
            self._tasks.spawn(self._watch_strain())
        if any(type(app).on_tick is not App.on_tick for app in self._apps.apps):
            self._tasks.spawn(self._tick())

    async def _carry_out(self, commands: Sequence[Command]) -> TcamlabError | None:
        result: asyncio.Future[TcamlabError | None] = self._loop.create_future()
        self._executor.run(commands, lambda e: None if result.done() else result.set_result(e))
        return await result

    def _ask(self, method: str, *args: object) -> list[Command]:
        self._model.now = self._loop.time()
        return self._apps.on_event(method, self._model, *args)

    def _packet_in(self, switch: str, client: Client, packet: p4r.PacketIn) -> None:
        if self._model.is_connected(switch):
            self.intake.put(switch, client.ingress_port(packet), packet.payload)
        else:
            self._executor.drops["switch_not_ready"] += 1

    def _execute_batch(self, commands: list[Command], planned_on: int) -> None:
        self._executor.run(commands)
        if planned_on != self._model.topology_version:
            self._topology_changed()  # a worker may have routed over a link that has just failed

    def _idled(self, session: Connection, entries: list[Reading]) -> None:
        for entry in entries:
            lifetime = expiry.lifetime(entry.rule)
            if lifetime is not None:
                rule = session.writer.expired(entry.rule)
            elif rule := self._model.tables[session.name].find(entry.rule):
                session.writer.remove(rule, self._executor.report)  # it only notified
            if rule is not None:
                self._caches[session.name].expired(rule, entry, lifetime)
                self._executor.run(self._ask("on_expired", session.name, rule))

    def _host_learned(self, host: Host, before: Host | None) -> None:
        self._executor.run(self._ask("on_host", host, before))

    def _topology_changed(self) -> None:
        self._repair_wanted.set()

    async def _repair(self) -> None:
        """One update at a time, so that no stage of an older plan can undo a newer one."""
        while True:
            await self._repair_wanted.wait()
            self._repair_wanted.clear()
            self._repairing = True
            commands = self._ask("on_topology")
            planned_at = self._loop.time() + self._repair_cost_s * count_rules(commands)
            for session in self._sessions.values():
                session.writer.held_until = planned_at
            error = await self._carry_out(commands)
            self._repairing = False
            if not self._first_repair.done():
                self._first_repair.set_result(error)
            elif error:
                self._executor.report(error)
                self._loop.call_later(_REPAIR_RETRY_S, self._topology_changed)

    async def _watch_strain(self) -> None:
        """Tell the writers when packet-ins alone keep this thread busy."""
        while True:
            before = self._loop.time(), time.thread_time(), self.intake.handled
            await asyncio.sleep(_STRAIN_WINDOW_S)
            now = self._loop.time()
            busy = (time.thread_time() - before[1]) / (now - before[0])
            if busy > _STRAINED and self.intake.handled - before[2] > _STRAINED_PACKETS:
                for session in self._sessions.values():
                    session.writer.strained_until = now + 2 * _STRAIN_WINDOW_S

    async def _tick(self) -> None:
        while True:
            self._executor.run(self._ask("on_tick"))
            await asyncio.sleep(TICK_S)
