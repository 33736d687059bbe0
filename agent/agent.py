"""One switch: P4Runtime's semantics on top of the hardware model."""

import asyncio
import logging
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from random import Random
from typing import Any

from finsy.proto import p4d, p4r

from tcamlab.agent.hardware import fit
from tcamlab.agent.hardware.bus import Bus
from tcamlab.agent.hardware.digests import Digests
from tcamlab.agent.hardware.idle import IdleTimers
from tcamlab.agent.hardware.journal import Journal
from tcamlab.agent.hardware.punt import PuntChannel
from tcamlab.agent.hardware.store import Notes, Store
from tcamlab.agent.hardware.tables import Tables
from tcamlab.agent.hardware.write_queue import WriteQueue
from tcamlab.agent.service.arbitration import Arbiter, Role
from tcamlab.agent.service.entities import Entities, p4_id
from tcamlab.agent.service.session import Session
from tcamlab.agent.shadow import caching
from tcamlab.agent.shadow.software import SoftwareLayer
from tcamlab.agent.shadow.store import ShadowStore
from tcamlab.agent.targets.target import RuleUsage, TableTarget, Target
from tcamlab.core.clock.tasks import Tasks
from tcamlab.core.drops import DropListener, Drops
from tcamlab.core.errors import Code, ReadError, RpcError, TcamlabError, WriteError
from tcamlab.core.model.cost import memories
from tcamlab.core.model.profile import Profile
from tcamlab.core.p4runtime import codec
from tcamlab.core.p4runtime.device import Cancel, Listener, PortCallback, Stream
from tcamlab.core.p4runtime.pipeline import Pipeline
from tcamlab.core.rules import Rule, expiry

log = logging.getLogger(__name__)

_Set = p4r.SetForwardingPipelineConfigRequest
_Get = p4r.GetForwardingPipelineConfigRequest

_IDLE_ENTRIES_PER_NOTICE = 1000

ProgramListener = Callable[[Mapping[str, Any]], None]
"""Takes a switch's statistics, which say how its newly loaded program is modelled."""


@dataclass(frozen=True)
class _Loaded:
    """The parts of an agent that exist only while a program is loaded."""

    config: p4r.ForwardingPipelineConfig
    store: Store
    entities: Entities
    timers: IdleTimers
    digests: Digests

    async def close(self) -> None:
        self.digests.close()
        await self.timers.close()
        await self.store.close()


_TOGETHER_S = 5e-6


class Agent:
    """One switch as a `Device`: arbitration, writes that cost time, and the punt channel.

    It knows no transport, and reads time only from the running loop.
    """

    def __init__(
        self,
        device_id: int,
        target: Target,
        profile: Profile,
        rng: Random,
        *,
        shadow: bool = False,
        tcam_tables: Sequence[str] = (),
        may_lack_tables: bool = False,
        taken: str = "",
        journal: Journal | None = None,
        on_drop: DropListener | None = None,
        on_program: ProgramListener | None = None,
        link_drops: Callable[[], Mapping[str, int]] = dict,
    ) -> None:
        """Build an agent. `SwitchSpec` describes the settings.

        `on_program` takes the place of logging each program's warnings. `link_drops` returns what
        the switch's links have lost, by cause, for its statistics.
        """
        self._shadow = shadow
        self._named_tables = tcam_tables
        self._may_lack_tables = may_lack_tables
        self._link_drops = link_drops
        self._on_program = on_program
        self._warnings: list[str] = []
        self._target = target
        self._profile = profile
        self._rng = rng
        self._tasks = Tasks()
        self._drops = Drops(on_drop, journal.drop if journal else None)
        self._punts = self._digests = 0
        self._bus = Bus(profile.bus, rng)
        self._channel = PuntChannel(
            profile.punt,
            partial(profile.variation.factor, rng),
            self._bus,
            self._drops,
            self._packet_in,
            target.packet_out,
            journal.punt if journal else None,
        )
        self._journal = journal
        target.on_packet = self._channel.packet_in
        target.on_digest = self._digest
        self._arbiter = Arbiter(device_id, self._after_writes, taken)
        self._loaded: _Loaded | None = None
        self._loading = asyncio.Lock()
        self._ports: dict[int, bool] = {}
        self._watchers: list[PortCallback] = []

    async def close(self) -> None:
        self._channel.clear("failed_switch")
        self._target.stop("failed_switch")
        await self._tasks.close()
        if self._loaded:
            await self._loaded.close()

    async def write(self, request: p4r.WriteRequest) -> None:
        arrived = asyncio.get_running_loop().time()
        role, loaded = self._arbiter.check_primary(request), self._program()
        if request.atomicity != p4r.WriteRequest.CONTINUE_ON_ERROR:
            raise RpcError(Code.UNIMPLEMENTED, "only CONTINUE_ON_ERROR is supported")
        steps = [loaded.entities.step(update) for update in request.updates]
        for place, update in enumerate(request.updates) if role.limits else ():
            if not role.may_use(p4_id(update.entity)):
                steps[place] = RpcError(Code.PERMISSION_DENIED, "this is outside the client's role")
        notes: Notes | None = [None] * len(steps) if self._journal else None
        done = loaded.store.submit(steps, arrived, notes)
        if notes and self._journal:
            done.add_done_callback(partial(self._journal.write, request, steps, arrived, notes))
        results = await asyncio.shield(done)
        if any(results):
            raise WriteError(results)

    async def read(self, request: p4r.ReadRequest) -> list[p4r.Entity]:
        self._arbiter.check_device(request.device_id)
        role = self._arbiter.role(request.role)
        found, errors = await self._program().entities.read(list(request.entities))
        found = [each for each in found if role.may_use(p4_id(each))] if role.limits else found
        if any(errors):
            raise ReadError(errors, found)
        return found

    async def set_pipeline(self, request: _Set) -> None:
        limits = self._arbiter.check_primary(request).limits
        if limits and not limits.can_push_pipeline:
            raise RpcError(Code.PERMISSION_DENIED, "this role may not set the pipeline")
        if request.action == _Set.UNSPECIFIED or request.action not in _Set.Action.values():
            raise codec.invalid("the request has no action")
        if request.action == _Set.COMMIT:
            if request.HasField("config"):
                raise codec.invalid("COMMIT takes no config")
            raise RpcError(Code.NOT_FOUND, "no config has been saved")
        if request.action not in (_Set.VERIFY, _Set.VERIFY_AND_COMMIT):
            raise RpcError(Code.UNIMPLEMENTED, "only VERIFY and VERIFY_AND_COMMIT are supported")
        pipeline = Pipeline.from_config(request.config)
        fit.check(self._profile, pipeline, self._check(pipeline)[0])
        await self._target.verify(pipeline)
        if request.action == _Set.VERIFY_AND_COMMIT:
            # In a task of its own, so that a client that hangs up cannot stop it halfway.
            task = self._tasks.spawn(self._commit(request.config, pipeline))
            if error := await asyncio.shield(task):
                raise error

    def adopt(
        self,
        config: p4r.ForwardingPipelineConfig,
        rules: Sequence[Rule],
        others: Sequence[p4r.Entity] = (),
    ) -> None:
        """Take over the program and the entities that the target already has."""
        self._start(config, Pipeline.from_config(config)).adopt(rules)
        self._program().entities.adopt(others)

    async def get_pipeline(self, request: _Get) -> p4r.GetForwardingPipelineConfigResponse:
        self._arbiter.check_device(request.device_id)
        if request.response_type not in _Get.ResponseType.values():
            raise codec.invalid("unknown response_type")
        response = p4r.GetForwardingPipelineConfigResponse()
        if self._loaded:
            response.config.CopyFrom(self._loaded.config)
            if request.response_type in (_Get.COOKIE_ONLY, _Get.DEVICE_CONFIG_AND_COOKIE):
                response.config.ClearField("p4info")
            if request.response_type in (_Get.COOKIE_ONLY, _Get.P4INFO_AND_COOKIE):
                response.config.ClearField("p4_device_config")
        return response

    def open_stream(self, listener: Listener) -> Stream:
        return Session(listener, self._arbiter, self._packet_out, self._acknowledge)

    async def watch_ports(self, callback: PortCallback) -> Cancel:
        self._watchers.append(callback)
        for port, up in self._ports.items():
            callback(port, up)
        return lambda: self._watchers.remove(callback)

    def set_port(self, port: int, up: bool) -> None:
        """Tell the data plane and any watchers that a port has gone up or down."""
        if self._ports.get(port) != up:
            self._ports[port] = up
            self._target.set_port(port, up)
            for callback in list(self._watchers):
                callback(port, up)

    def set_transport_delay(self, seconds: float) -> None:
        """Count the emulator's own gRPC delay as part of each punt's latency."""
        self._channel.transport_s = seconds

    async def stats(self) -> Mapping[str, Any]:
        return self._stats()

    def _stats(self) -> Mapping[str, Any]:
        drops = self._drops.counts + Counter(self._target.drops()) + Counter(self._link_drops())
        return {
            "target": self._target.name,
            "profile": self._profile.name,
            **(self._loaded.store.stats() if self._loaded else {}),
            "warnings": self._warnings,
            "elections": self._arbiter.elections,
            "punts": self._punts,
            "digests": self._digests,
            "punts_waiting": self._channel.waiting,
            "data_lag": self._target.lag.summary(),
            "punt_lag": self._channel.lag.summary(),
            "punt_transport_ms": 1000 * self._channel.transport_s,
            "drops": dict(drops),
        }

    async def places(self) -> Mapping[str, Any]:
        """Return which rules the TCAM holds, if there is a software layer."""
        store = self._loaded and self._loaded.store
        return store.places() if isinstance(store, ShadowStore) else {}

    def _program(self) -> _Loaded:
        if self._loaded is None:
            raise RpcError(Code.FAILED_PRECONDITION, "no pipeline has been set")
        return self._loaded

    def _check(self, pipeline: Pipeline) -> tuple[list[str], caching.CachedTables | None]:
        """Return which tables are the TCAM, and how a software layer would cache them."""
        schema = pipeline.schema
        named = []
        for name in self._named_tables:
            try:
                named.append(schema.table_named(name).name)
            except TcamlabError as error:
                if not self._may_lack_tables:
                    raise codec.invalid(f"--tcam-table: {error}") from None
                log.warning("warning: --tcam-table %s has no effect on this switch", name)
        defaults, _ = pipeline.default_actions, pipeline.initial_rules  # which may be malformed
        tables = [name for name in defaults if name in named or schema.tables[name].prioritised]
        cached = caching.choose(pipeline, named or tables, self._target) if self._shadow else None
        return list(dict.fromkeys([*tables, *(cached.tables if cached else ())])), cached

    def _start(self, config: p4r.ForwardingPipelineConfig, pipeline: Pipeline) -> Store:
        (in_tcam, cached), profile = self._check(pipeline), self._profile
        self._warnings = fit.warnings(profile, pipeline, in_tcam, cached.tables if cached else ())
        if cached:
            widest = max(pipeline.schema.tables[name].key_bits for name in in_tcam)
            profile = profile.for_key(widest).under_software()

        def new_queue(target: TableTarget) -> WriteQueue:
            tables = Tables(pipeline, cached.tables, is_copy=True) if cached else Tables(pipeline)
            return WriteQueue(tables, in_tcam, target, profile, self._bus, self._rng)

        def targets_of(entity: p4r.Entity) -> Sequence[Target]:
            return software.targets_of(entity) if cached else [self._target]

        store: Store
        if cached:
            punt, limits = self._channel.packet_in, self._profile.software
            software = SoftwareLayer(pipeline, cached, self._target, limits, punt, self._drops)
            store = ShadowStore(pipeline, cached, software, self._target, new_queue, self._profile)
        else:
            if self._shadow:
                log.warning("warning: --shadow has no effect: the program has no table to cache")
            self._target.on_packet = self._channel.packet_in
            store = new_queue(self._target)
        timers = IdleTimers(store, self._report_idle, self._target.look_every_s)
        store.on_change = timers.track
        digests = Digests(profile.digest, self._channel.digest, self._send_digests, self._drops)
        self._loaded = _Loaded(config, store, Entities(store, digests, targets_of), timers, digests)
        if self._journal:
            self._loaded.entities.on_poll = self._journal.poll
            kept = memories(pipeline.schema.tables.values(), in_tcam)
            self._journal.program(config, self._profile, kept, shadow=bool(cached))
        if self._on_program:
            self._on_program(self._stats())
        else:
            for warning in self._warnings:
                log.warning("warning: %s", warning)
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
                cached = self._check(pipeline)[1]
                is_patched = cached and cached.miss_path is caching.MissPath.PATCHED
                diverted = cached.tables if cached and is_patched else ()
                rules = await self._target.load(pipeline, diverted)
            except RpcError as error:
                return error  # it passed verification, so the target is in no known state
            self._channel.clear("pipeline_change")
            self._start(config, pipeline).adopt(rules)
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
        primaries = self._arbiter.primaries(lambda role: role.takes(packet))
        taken = [each.on_message(p4r.StreamMessageResponse(packet=packet)) for each in primaries]
        if not taken:
            self._drops.add("no_primary", packet.payload)
        elif any(taken):
            self._punts += 1
            self._drops.presume_lost("control_channel", packet.payload)
        else:
            self._drops.add("slow_client", packet.payload)

    def _digest(self, digest_id: int, data: p4d.P4Data, arrived: float) -> None:
        if self._loaded:
            self._loaded.digests.add(digest_id, data, arrived)

    def _send_digests(self, digests: p4r.DigestList) -> None:
        digests.timestamp = round(asyncio.get_running_loop().time() * 1e9)
        primaries = list(self._arbiter.primaries(lambda role: role.may_use(digests.digest_id)))
        for primary in primaries:
            primary.on_message(p4r.StreamMessageResponse(digest=digests))
        if primaries:
            self._punts += len(digests.data)
            self._digests += len(digests.data)
        else:
            for _ in digests.data:
                self._drops.add("no_primary", b"")

    def _acknowledge(self, ack: p4r.DigestListAck) -> None:
        declared = self._program().store.tables.schema.p4info.digests
        if all(each.preamble.id != ack.digest_id for each in declared):
            raise codec.invalid("no such digest id")
        self._program().digests.acknowledge(ack.digest_id, ack.list_id)

    def _packet_out(self, packet: p4r.PacketOut) -> None:
        codec.decode_metadata(self._program().store.tables.schema.packet_out, packet.metadata)
        if self._profile.write.packet_outs == "wait":  # for a Write that was sent with it, too
            release = partial(self._channel.packet_out, packet)
            asyncio.get_running_loop().call_later(_TOGETHER_S, self._after_writes, release)
        else:
            self._channel.packet_out(packet)

    def _report_idle(self, idle: list[tuple[Rule, RuleUsage]]) -> None:
        if self._loaded is None:
            return
        for rule, _ in idle:
            if self._journal and expiry.expires(rule):
                self._journal.expired(rule)
        for start in range(0, len(idle), _IDLE_ENTRIES_PER_NOTICE):
            message = p4r.StreamMessageResponse()
            notice = message.idle_timeout_notification
            notice.timestamp = round(asyncio.get_running_loop().time() * 1e9)
            for rule, usage in idle[start : start + _IDLE_ENTRIES_PER_NOTICE]:
                self._loaded.entities.describe(rule, usage, notice.table_entry.add())
            tables = {entry.table_id for entry in notice.table_entry}
            for primary in self._arbiter.primaries(partial(_may_use_any, tables)):
                primary.on_message(message)


def _may_use_any(p4_ids: set[int], role: Role) -> bool:
    return any(map(role.may_use, p4_ids))
