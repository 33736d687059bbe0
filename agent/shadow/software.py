"""The software layer's data plane: every rule, in the engine, behind a latency and a budget."""

import asyncio
from collections.abc import Callable, Sequence
from functools import partial
from random import Random
from typing import Any

from finsy.proto import p4r

from tcamlab.agent.engine import Output
from tcamlab.agent.engine.table import DIVERTS, Entry, Table
from tcamlab.agent.hardware.bucket import TokenBucket
from tcamlab.agent.shadow.caching import CachedTables, MissPath
from tcamlab.agent.shadow.contract import ingress_port, packet_out
from tcamlab.agent.targets.bmv2_target import Bmv2Target
from tcamlab.agent.targets.embedded import EmbeddedTarget
from tcamlab.agent.targets.target import PacketSink, Target
from tcamlab.core import frames
from tcamlab.core.clock.delay import DelayLine
from tcamlab.core.drops import Drops
from tcamlab.core.model.profile import Software
from tcamlab.core.p4runtime import extras
from tcamlab.core.p4runtime.pipeline import Pipeline

_BURST_S = 0.02


class SoftwareLayer:
    """The software switch that forwards the TCAM's misses.

    Only what it too sends to the CPU port goes on to `punt`.
    """

    def __init__(
        self,
        pipeline: Pipeline,
        caching: CachedTables,
        hardware: Target,
        profile: Software,
        punt: PacketSink,
        drops: Drops,
    ) -> None:
        self.packets = 0
        self.on_hit: Callable[[Entry], None] = lambda entry: None
        """Called with the entry each time that a packet hits a cached table's rule here."""
        self.target = EmbeddedTarget(self._transmit, hardware.cpu_port, Random(0), drops)
        self.target.on_packet = punt
        self.target.load_now(pipeline)
        self._schema = pipeline.schema
        self._caching = caching
        self._hardware = hardware
        self._drops = drops
        packets, octets = profile.packets_per_s, profile.bytes_per_s
        self._packets = TokenBucket(packets, max(1, (packets or 0) * _BURST_S))
        self._bytes = TokenBucket(octets, max(frames.LARGEST, (octets or 0) * _BURST_S))
        self._latency_s = profile.latency_ms / 1000
        self._line = DelayLine()
        self._time = asyncio.get_running_loop().time
        self._was_consulted = False
        self._connect_misses(punt)

    def targets_of(self, entity: p4r.Entity) -> Sequence[Target]:
        """Return the targets to write a non-table entity to. It is read from the first."""
        table = self._schema.tables_by_id.get(entity.direct_meter_entry.table_entry.table_id)
        if table and table.name in self._caching.tables:
            return [self.target]
        extra = extras.unwrap(entity)
        if isinstance(extra, extras.MeterRates):
            return self.targets_of(extra.rounded().entity)
        if isinstance(extra, extras.QueueLimits):
            return [self._hardware]
        return [self._hardware, self.target]

    def close(self) -> None:
        for frame, *_ in self._line.clear():
            self._drops.add("software_stopped", frame)

    def _connect_misses(self, punt: PacketSink) -> None:
        """Connect the hardware's misses to this layer, as the `MissPath` says."""
        hardware, engine = self._hardware, self.target.loaded
        hardware.on_packet = self._punted if self._caching.miss_path is MissPath.PUNTED else punt
        for name in self._caching.tables:
            engine.intercept(name, partial(self._lookup, engine.tables[name]))
        if isinstance(hardware, Bmv2Target):
            hardware.on_miss = self._missed
        elif isinstance(hardware, EmbeddedTarget) and self._caching.miss_path is MissPath.IN_PLACE:
            hardware.hold_back = partial(self._hold_back, hardware)
            for name in self._caching.tables:
                tcam, ours = hardware.loaded.tables[name], engine.tables[name]
                tcam.default, has_meter = ours.default, self._schema.tables[name].has_meter
                hardware.loaded.intercept(
                    name, partial(self._lookup_in_place, tcam, ours, has_meter)
                )

    def _lookup(self, table: Table, key: int) -> Entry | None:
        if (entry := table.lookup(key)) is not None:
            self.on_hit(entry)
        return entry

    def _lookup_in_place(self, tcam: Table, ours: Table, has_meter: bool, key: int) -> Entry | None:
        """Look up a key in the TCAM's table, and on a miss or a cover, in the software table."""
        entry = tcam.lookup(key)
        if entry is None or entry.action == DIVERTS:
            self._was_consulted = True
            return self._lookup(ours, key)
        if has_meter and (same := ours.lookup(key)):
            entry.meter = same.meter  # a rule has one meter, wherever it lives
        return entry

    def _hold_back(self, hardware: EmbeddedTarget, frame: bytes, out: Output, now: float) -> bool:
        """Delay a packet's output if its lookups used the software table. True if they did."""
        was_consulted, self._was_consulted = self._was_consulted, False
        if was_consulted:
            self._admit(frame, now, lambda at: hardware.send(out, at))
        return was_consulted

    def _punted(self, packet: p4r.PacketIn, arrived: float) -> None:
        if (port := ingress_port(self._schema, packet)) == self._hardware.cpu_port:
            self.target.on_packet(packet, arrived)  # a packet-out's header is lost by now
        else:
            self._missed(port, packet.payload, arrived)

    def _missed(self, port: int, frame: bytes, arrived: float) -> None:
        self._admit(frame, arrived, partial(self.target.receive, port, frame))

    def _admit(self, frame: bytes, arrived: float, then: Callable[[float], Any]) -> None:
        """Call `then` after this layer's latency, or drop a packet that is over its budget."""
        now, size = self._time(), len(frame)
        if max(self._packets.ready_at(), self._bytes.ready_at(size)) > now:
            self._drops.add("software_budget", frame)
            return
        self._packets.take(now)
        self._bytes.take(now, size)
        if arrived + self._latency_s > now or self._line:
            self._line.call_at(arrived + self._latency_s, self._process, frame, then)
        else:
            self._process(frame, then)

    def _process(self, frame: bytes, then: Callable[[float], Any]) -> None:
        self.packets += 1
        then(self._time())

    def _transmit(self, port: int, frame: bytes) -> None:
        if self._caching.miss_path is MissPath.PATCHED and isinstance(self._hardware, Bmv2Target):
            is_sent = self._hardware.emit(port, frame)
        else:
            is_sent = self._hardware.packet_out(packet_out(self._schema, port, frame))
        if not is_sent:
            self._drops.add("software_output", frame)
