"""One switch: P4Runtime's semantics on top of the hardware model."""

import asyncio
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from random import Random
from typing import Any

from finsy.proto import p4r

from tcamlab.agent.hardware.bus import Bus
from tcamlab.agent.hardware.idle import IdleTimers
from tcamlab.agent.hardware.punt import PuntChannel
from tcamlab.agent.hardware.store import Store
from tcamlab.agent.hardware.write_queue import WriteQueue
from tcamlab.agent.service.arbitration import Arbiter
from tcamlab.agent.service.entities import Entities
from tcamlab.agent.service.session import Session
from tcamlab.agent.shadow import contract
from tcamlab.agent.shadow.software import SoftwareLayer
from tcamlab.agent.shadow.store import ShadowStore
from tcamlab.agent.targets.target import TableTarget, Target, Usage
from tcamlab.core.clock.tasks import Tasks
from tcamlab.core.drops import DropListener, Drops
from tcamlab.core.errors import Code, RpcError, TcamlabError, WriteError
from tcamlab.core.model.profile import Profile
from tcamlab.core.p4runtime import codec
from tcamlab.core.p4runtime.device import Cancel, Listener, PortCallback, Stream
from tcamlab.core.p4runtime.pipeline import Pipeline
from tcamlab.core.rules import Rule

_Set = p4r.SetForwardingPipelineConfigRequest
_Get = p4r.GetForwardingPipelineConfigRequest

_IDLE_ENTRIES_PER_NOTICE = 1000


@dataclass(frozen=True)
class _Loaded:
    """What exists only while a program does."""

    config: p4r.ForwardingPipelineConfig
    store: Store
    entities: Entities
    timers: IdleTimers

    async def close(self) -> None:
        await self.timers.close()
        await self.store.close()


class Agent:
    """Implements `Device`. It knows no transport, and reads time only from the running loop."""

    def __init__(
        self,
        device_id: int,
        target: Target,
        profile: Profile,
        rng: Random,
        *,
        shadow: bool = False,
        tcam_tables: Sequence[str] = (),
        on_drop: DropListener | None = None,
    ) -> None:
        """The TCAM is the tables whose entries have priorities, and any in `tcam_tables`."""
        self._shadow = shadow
        self._named_tables = tcam_tables
        self.link_drops: Callable[[], Mapping[str, int]] = dict
        """Whoever owns the links reports here what they lost."""
        self._target = target
        self._profile = profile
        self._rng = rng
        self._tasks = Tasks()
        self._drops = Drops(on_drop)
        self._punts = 0
        self._bus = Bus(profile.bus, rng)
        self._channel = PuntChannel(
            profile.punt, self._bus, self._drops, self._packet_in, target.packet_out
        )
        target.on_packet = self._channel.packet_in
        target.on_digest = self._digest
        self._arbiter = Arbiter(device_id, self._after_writes)
        self._loaded: _Loaded | None = None
        self._loading = asyncio.Lock()
        self._ports: dict[int, bool] = {}
        self._watchers: list[PortCallback] = []

    async def close(self) -> None:
        self._channel.clear("failed_switch")
        await self._tasks.close()
        if self._loaded:
            await self._loaded.close()

    async def write(self, request: p4r.WriteRequest) -> None:
        self._arbiter.check_primary(request)
        loaded = self._program()
        if request.atomicity != p4r.WriteRequest.CONTINUE_ON_ERROR:
            raise RpcError(Code.UNIMPLEMENTED, "only CONTINUE_ON_ERROR is supported")
        steps = [loaded.entities.step(update) for update in request.updates]
        results = await asyncio.shield(loaded.store.submit(steps))
        if any(results):
            raise WriteError(results)

    async def read(self, request: p4r.ReadRequest) -> list[p4r.Entity]:
        self._arbiter.check_device(request.device_id)
        return await self._program().entities.read(list(request.entities))

    async def set_pipeline(self, request: _Set) -> None:
        self._arbiter.check_primary(request)
        if request.action == _Set.UNSPECIFIED:
            raise codec.invalid("the request has no action")
        if request.action not in (_Set.VERIFY, _Set.VERIFY_AND_COMMIT):
            raise RpcError(Code.UNIMPLEMENTED, "only VERIFY and VERIFY_AND_COMMIT are supported")
        pipeline = Pipeline.from_config(request.config)
        self._check(pipeline)
        await self._target.verify(pipeline)
        if request.action == _Set.VERIFY_AND_COMMIT:
            # In a task of its own, so that a client that hangs up cannot stop it halfway.
            task = self._tasks.spawn(self._commit(request.config, pipeline))
            if error := await asyncio.shield(task):
                raise error

    def adopt(self, config: p4r.ForwardingPipelineConfig, rules: Sequence[Rule]) -> None:
        """Take over the program and the rules that the target already has."""
        self._start(config, Pipeline.from_config(config)).adopt(rules)

    async def get_pipeline(self, request: _Get) -> p4r.GetForwardingPipelineConfigResponse:
        self._arbiter.check_device(request.device_id)
        response = p4r.GetForwardingPipelineConfigResponse()
        if self._loaded:
            response.config.CopyFrom(self._loaded.config)
            if request.response_type in (_Get.COOKIE_ONLY, _Get.DEVICE_CONFIG_AND_COOKIE):
                response.config.ClearField("p4info")
            if request.response_type in (_Get.COOKIE_ONLY, _Get.P4INFO_AND_COOKIE):
                response.config.ClearField("p4_device_config")
        return response

    def open_stream(self, listener: Listener) -> Stream:
        return Session(listener, self._arbiter, self._packet_out, self._target.acknowledge)

    async def watch_ports(self, callback: PortCallback) -> Cancel:
        self._watchers.append(callback)
        for port, up in self._ports.items():
            callback(port, up)
        return lambda: self._watchers.remove(callback)

    def set_port(self, port: int, up: bool) -> None:
        if self._ports.get(port) != up:
            self._ports[port] = up
            for callback in list(self._watchers):
                callback(port, up)

    def set_transport_delay(self, seconds: float) -> None:
        self._channel.transport_s = seconds

    async def stats(self) -> Mapping[str, Any]:
        drops = self._drops.counts + Counter(self._target.drops()) + Counter(self.link_drops())
        return {
            "target": self._target.name,
            "profile": self._profile.name,
            **(self._loaded.store.stats() if self._loaded else {}),
            "punts": self._punts,
            "punts_waiting": self._channel.waiting,
            "data_lag": self._target.lag.summary(),
            "punt_lag": self._channel.lag.summary(),
            "punt_transport_ms": 1000 * self._channel.transport_s,
            "drops": dict(drops),
        }

    async def places(self) -> Mapping[str, Any]:
        store = self._loaded and self._loaded.store
        return store.places() if isinstance(store, ShadowStore) else {}

    def _program(self) -> _Loaded:
        if self._loaded is None:
            raise RpcError(Code.FAILED_PRECONDITION, "no pipeline has been set")
        return self._loaded

    def _check(self, pipeline: Pipeline) -> tuple[list[str], contract.Contract | None]:
        """Which tables are the TCAM, and how a software layer would cache one."""
        schema = pipeline.schema
        try:
            named = [schema.table_named(name).name for name in self._named_tables]
        except TcamlabError as error:
            raise codec.invalid(f"--tcam-table: {error}") from None
        defaults = pipeline.default_actions
        tables = [name for name in defaults if name in named or schema.tables[name].prioritised]
        if not self._shadow:
            return tables, None
        return tables, contract.check(pipeline, named or tables, self._target.cpu_port)

    def _start(self, config: p4r.ForwardingPipelineConfig, pipeline: Pipeline) -> Store:
        tables, agreed = self._check(pipeline)

        def new_queue(target: TableTarget) -> WriteQueue:
            return WriteQueue(pipeline, tables, target, self._profile, self._bus, self._rng)

        store: Store
        targets = [self._target]
        if agreed:
            punt, limits = self._channel.packet_in, self._profile.software
            software = SoftwareLayer(pipeline, self._target, limits, punt, self._drops)
            store = ShadowStore(pipeline, agreed, software, self._target, new_queue)
            self._target.on_packet = software.receive
            targets.append(software.target)
        else:
            store = new_queue(self._target)
        timers = IdleTimers(store, self._report_idle, self._target.look_every_s)
        store.on_change = timers.track
        self._loaded = _Loaded(config, store, Entities(store, targets), timers)
        return store

    async def _commit(
        self, config: p4r.ForwardingPipelineConfig, pipeline: Pipeline
    ) -> RpcError | None:
        async with self._loading:
            old, self._loaded = self._loaded, None
            if old:
                await old.store.drained()
                await old.close()
            try:
                await self._target.load(pipeline)
            except RpcError as error:
                return error  # it passed verification, so the target is in no known state
            self._channel.clear("pipeline_change")
            self._start(config, pipeline)
        return None

    def _after_writes(self, then: Callable[[], None]) -> None:
        async def wait(store: Store) -> None:
            await store.drained()
            then()

        if self._loaded:
            self._tasks.spawn(wait(self._loaded.store))
        else:
            then()

    def _packet_in(self, packet: p4r.PacketIn) -> None:
        primary = self._arbiter.primary
        if primary is None:
            self._drops.add("no_primary", packet.payload)
        elif primary.on_message(p4r.StreamMessageResponse(packet=packet)):
            self._punts += 1
            self._drops.unless_passed_on("control_channel", packet.payload)
        else:
            self._drops.add("slow_client", packet.payload)

    def _digest(self, message: p4r.StreamMessageResponse) -> None:
        if self._arbiter.primary:
            self._arbiter.primary.on_message(message)

    def _packet_out(self, packet: p4r.PacketOut) -> None:
        codec.decode_metadata(self._program().store.tables.schema.packet_out, packet.metadata)
        self._channel.packet_out(packet)

    def _report_idle(self, idle: list[tuple[Rule, Usage]]) -> None:
        primary = self._arbiter.primary
        if primary is None or self._loaded is None:
            return
        for start in range(0, len(idle), _IDLE_ENTRIES_PER_NOTICE):
            message = p4r.StreamMessageResponse()
            notice = message.idle_timeout_notification
            notice.timestamp = round(asyncio.get_running_loop().time() * 1e9)
            for rule, usage in idle[start : start + _IDLE_ENTRIES_PER_NOTICE]:
                self._loaded.entities.describe(rule, usage, notice.table_entry.add())
            primary.on_message(message)
