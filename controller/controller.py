"""The controller: connections to switches, the view, and the apps between them.

Port, topology and expiry events are handled as they arrive, in this process. Only packet-ins queue,
so nothing that keeps the view true ever waits behind them.
"""

import asyncio
import time
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import partial
from random import Random
from typing import Any, Self

from tcamlab.controller import registry
from tcamlab.controller.app import App, BuiltIn
from tcamlab.controller.commands import Command, Host, Port
from tcamlab.controller.executor import Executor, Listeners
from tcamlab.controller.flows import Flow, FlowActivity
from tcamlab.controller.guard import Apps, Orders
from tcamlab.controller.maestro.intake import Intake
from tcamlab.controller.maestro.workers import InlineWorker, ProcessWorker, Worker
from tcamlab.controller.options import ControllerOptions
from tcamlab.controller.repair import RepairLoop
from tcamlab.controller.routing.adoption import adopt
from tcamlab.controller.routing.base import RoutingApp
from tcamlab.controller.switch.connection import Connection, Switch
from tcamlab.controller.switch.pacer import WritePacer
from tcamlab.controller.switch.write_path import WritePathParts
from tcamlab.controller.timeouts.cache import RuleCache
from tcamlab.controller.view.network import EditableView, View
from tcamlab.controller.view.owners import ROUTING
from tcamlab.core import program
from tcamlab.core.clock.live_loop import dilation
from tcamlab.core.clock.tasks import Tasks
from tcamlab.core.clock.virtual_loop import VirtualLoop
from tcamlab.core.drops import DropListener, Drops
from tcamlab.core.errors import Code, RpcError, TcamlabError, unknown
from tcamlab.core.rules import Rule

TICK_S = 0.25
_REGAIN_TRIES = 500
_STRAIN_WINDOW_S, _STRAINED_CPU_SHARE, _STRAINED_PACKETS = 0.25, 0.6, 300


class Controller:
    """The controller of a set of switches, which runs the apps and carries out their commands.

    Use it with `async with`. It is ready once every switch is programmed.
    """

    def __init__(
        self,
        switches: Sequence[Switch],
        options: ControllerOptions,
        links: Iterable[tuple[Port, Port | None]] | None = None,
        apps: Sequence[App] | None = None,
        on_drop: DropListener | None = None,
    ) -> None:
        """Build the controller, without connecting to any switch yet.

        `links` gives the far end of each port, with None for a port with hosts. Without it, LLDP
        finds the links. `apps` replaces the apps that the options name.
        """
        switches = [s._replace(profile=s.profile.for_key(program.key_bits())) for s in switches]
        profiles = {switch.name: switch.profile for switch in switches}
        for name in options.weights.keys() - profiles.keys():
            raise TcamlabError("weights: " + unknown("switch", name, profiles))
        if links is None:
            options = options.model_copy(
                update={"apps": ("discovery", *(options.apps or ("routing",)))}
            )
        self._loop = asyncio.get_running_loop()
        self._tasks = Tasks()
        self._data_plane_lag_s = (
            max((p.data_plane.lag_ms for p in profiles.values()), default=0) / 1000
        )
        self._pacer = WritePacer(options.write_cost_ms / 1000, options.write_cores)
        self._drops = Drops(on_drop)
        self._view = view = EditableView(profiles, discovering=links is None)
        for link in links or ():
            view.attach(*link)
        # On the virtual clock, workers are only their stated service times.
        has_processes = bool(options.workers) and apps is None and not self._is_virtual
        self._apps = Apps(
            registry.build_apps(options) if apps is None else apps, crosses_processes=has_processes
        )
        self._apps.check(view)
        self._connections = {switch.name: self._connect(switch, options) for switch in switches}
        listeners = Listeners(
            self._host_learned, self._topology_changed, self._update_unfinished, self._measured
        )
        self._executor = Executor(
            view,
            self._tasks,
            self._connections,
            self._pacer,
            self._drops,
            listeners,
            registry.steering(options),
        )
        self._routers = [n for n, app in enumerate(self._apps.apps) if isinstance(app, RoutingApp)]
        self._repairs = [self._repair_loop(n, options) for n in range(len(self._apps.apps))]
        self._workers: Sequence[Worker] = (
            [ProcessWorker(options, self._apps, view) for _ in range(options.workers)]
            if has_processes
            else [InlineWorker(self._apps, view)] * max(options.workers, 1)
        )
        self.intake = Intake(options, view, self._workers, self._execute_batch, self._drops)

    @property
    def view(self) -> View:
        return self._view

    @property
    def is_idle(self) -> bool:
        """True if no packet-in, repair or write is waiting."""
        return (
            self.intake.is_idle
            and all(repair.is_idle for repair in self._repairs)
            and all(each.path.is_idle for each in self._connections.values())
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

    async def start(self, absent: Collection[str] = ()) -> None:
        """Connect to the switches, program them, and start the workers and the apps.

        Every switch must answer, except those known to be `absent`: they join when they can.
        """
        for connection in self._connections.values():
            self._tasks.spawn(connection.run())
        await asyncio.gather(*(worker.start() for worker in self._workers))
        for name, connection in self._connections.items():
            if (error := await connection.first_try) and name not in absent:
                raise TcamlabError(f"cannot control {name}: {error.message}")
        # Only a new network fails on a refusal. One that is already running needs us to retry.
        is_new = not any(self._view.tables.values())
        for repair in self._repairs:
            self._tasks.spawn(repair.run())
        for number, repair in enumerate(self._repairs):
            if not is_new and number not in self._routers:
                continue  # a running network's misses must not wait for another app's first plan
            if (refusal := await repair.first) and is_new and not _is_transient(refusal):
                raise TcamlabError(f"cannot program the network: {refusal}")
        for number in range(len(self._workers)):
            self._tasks.spawn(self.intake.work(number))
        if not self._is_virtual and dilation() == 1:
            self._tasks.spawn(self._watch_strain())
        for number, app in enumerate(self._apps.apps):
            if type(app).on_tick is not App.on_tick:
                self._tasks.spawn(self._tick(number))

    async def apply(self, commands: Sequence[Command], owner: str = ROUTING) -> None:
        """Carry out commands as an app's would be, and raise if a switch refuses any."""
        result: asyncio.Future[TcamlabError | None] = self._loop.create_future()
        self._executor.run(
            owner, commands, lambda e: None if result.done() else result.set_result(e)
        )
        if error := await result:
            raise error

    async def regained(self, switch: str) -> None:
        """Wait a few seconds at most for control of a switch that another client has given up."""
        for _ in range(_REGAIN_TRIES):
            if self._connections[switch].path.is_open:
                break
            await asyncio.sleep(0.01 / dilation())
        await asyncio.sleep(0.02 / dilation())

    def stats(self) -> dict[str, Any]:
        """Return the counts of packet-ins, batches, drops, app errors and each switch's writes."""
        dispatcher = self.intake.dispatcher
        return {
            "handled": self.intake.handled,
            "batches": self.intake.batches,
            "queued": dispatcher.queued(),
            "app_errors": dict(self._apps.errors),
            "lag": self.intake.lag.summary(),
            "drops": dict(self._drops.counts),
            "switches": {
                name: {
                    "packet_ins": dispatcher.received[name],
                    "overflow": dispatcher.overflow[name],
                    **connection.path.stats(),
                }
                for name, connection in self._connections.items()
            },
        }

    @property
    def _is_virtual(self) -> bool:
        return isinstance(self._loop, VirtualLoop)

    def _connect(self, switch: Switch, options: ControllerOptions) -> Connection:
        name, profile = switch.name, switch.profile
        policy = registry.timeout_policy(options, profile, Random(f"{options.seed}{name}"))
        parts = WritePathParts(
            cache=RuleCache(policy, self._apps.errors.report),
            order=registry.write_order(options, profile),
            pacer=self._pacer,
            data_plane_lag_s=self._data_plane_lag_s,
            adopt=adopt,
            owners=frozenset(self._apps.owners),
            on_expired=partial(self._notify_apps, "on_expired", name),
            on_evicted=partial(self._evicted, name),
            on_error=lambda error: self._executor.report(error),
        )
        built_in = [app for app in self._apps.apps if isinstance(app, BuiltIn)]
        tables = frozenset(table for app in built_in for table in app.tables)
        return Connection(
            switch, self._view, parts, tables, self._tasks, self._packet_in, self._topology_changed
        )

    def _repair_loop(self, number: int, options: ControllerOptions) -> RepairLoop:
        return RepairLoop(
            lambda: self._apps.ask(number, "on_topology", self._view_now()),
            partial(self._executor.run, self._apps.owners[number]),
            self._executor.report,
            self._pacer,
            options.repair_cost_ms / 1000,
            overlaps=number in self._routers,
        )

    def _view_now(self) -> View:
        self._view.set_time(self._loop.time())
        return self._view

    def _notify_apps(self, method: str, *args: object) -> None:
        self._execute(self._apps.on_event(method, self._view_now(), *args))

    def _execute(self, orders: Orders) -> None:
        for owner, commands in orders:
            self._executor.run(owner, commands)

    def _packet_in(self, switch: str, port: int, frame: bytes) -> None:
        if self._view.is_connected(switch):
            self.intake.put(switch, port, frame)
        else:
            self._drops.add("switch_not_ready", frame)

    def _execute_batch(self, orders: Orders, planned_on: int) -> None:
        self._execute(orders)
        if planned_on != self._view.topology_version:
            self._topology_changed()  # a worker may have routed over a link that has just failed

    def _evicted(self, switch: str, rule: Rule) -> None:
        """Schedule the apps' `on_evicted`: not at once, since an app's command is making room."""
        self._loop.call_soon(self._notify_apps, "on_evicted", switch, rule)

    def _host_learned(self, host: Host, before: Host | None) -> None:
        self._notify_apps("on_host", host, before)

    def _topology_changed(self) -> None:
        for repair in self._repairs:
            repair.want()

    def _update_unfinished(self, at_once: bool) -> None:
        """Ask the routing apps to repair again, at once or after the retry delay."""
        for number in self._routers:
            (self._repairs[number].want if at_once else self._repairs[number].want_later)()

    def _measured(self, owner: str, activity: Mapping[Flow, FlowActivity | None]) -> None:
        """Give counter readings to the app that asked for them, and start the plan it returns."""
        for number, app in enumerate(self._apps.apps):
            if self._apps.owners[number] == owner and hasattr(app, "on_measured"):
                plan = self._apps.ask(number, "on_measured", self._view_now(), activity)
                self._repairs[number].start(plan)

    async def _watch_strain(self) -> None:
        """Tell the pacer whenever packet-ins alone keep this thread busy."""
        while True:
            before = self._loop.time(), time.thread_time(), self.intake.handled
            await asyncio.sleep(_STRAIN_WINDOW_S)
            now = self._loop.time()
            busy = (time.thread_time() - before[1]) / (now - before[0])
            if self.intake.dispatcher.queued():  # the thread may be waiting for a core or a worker
                busy *= 2
            if busy > _STRAINED_CPU_SHARE and self.intake.handled - before[2] > _STRAINED_PACKETS:
                self._pacer.mark_strained(until=now + 2 * _STRAIN_WINDOW_S)

    async def _tick(self, number: int) -> None:
        app, owner = self._apps.apps[number], self._apps.owners[number]
        while True:
            self._executor.run(owner, self._apps.ask(number, "on_tick", self._view_now()))
            await asyncio.sleep(app.tick_s if isinstance(app, BuiltIn) and app.tick_s else TICK_S)


def _is_transient(error: TcamlabError) -> bool:
    """True if the error may go away by itself, so that a retry is worthwhile."""
    return isinstance(error, RpcError) and error.code in (Code.UNAVAILABLE, Code.INTERNAL)
