"""The embedded engine as a target."""

import asyncio
import math
from collections.abc import Callable, Mapping, Sequence
from random import Random

from finsy.proto import p4r

from tcamlab.agent.engine import Engine
from tcamlab.agent.engine.runtime import Meter
from tcamlab.agent.targets import cpu_port
from tcamlab.agent.targets.externs import Externs
from tcamlab.agent.targets.target import PacketSink, Usage
from tcamlab.core.clock.lag import LagMeter
from tcamlab.core.drops import Drops
from tcamlab.core.errors import Code, RpcError
from tcamlab.core.p4runtime.codec import invalid
from tcamlab.core.p4runtime.pipeline import Pipeline
from tcamlab.core.p4runtime.schema import Schema
from tcamlab.core.rules import Change, Counts, Op, Rule

_EXISTS = RpcError(Code.ALREADY_EXISTS, "the engine has that entry")
_MISSING = RpcError(Code.NOT_FOUND, "the engine has no such entry")


class EmbeddedTarget:
    """Frames come in through `receive` and leave through `transmit`, whatever the links are."""

    name = "embedded"
    look_every_s = math.inf

    def __init__(
        self,
        transmit: Callable[[int, bytes], None],
        cpu: int,
        rng: Random,
        drops: Drops | None = None,
    ) -> None:
        self._drops = drops or Drops()
        self.on_packet: PacketSink = lambda packet, arrived: None
        self.on_digest: Callable[[p4r.StreamMessageResponse], None] = lambda message: None
        self.on_applied: Callable[[Sequence[Change]], None] | None = None
        """Lets a measurement on the virtual clock look at the data plane just when it changes."""
        self.lag = LagMeter()
        self.engine: Engine | None = None
        self._schema: Schema | None = None
        self.transmit = transmit
        self.cpu_port = cpu
        self._rng = rng
        self._time = asyncio.get_running_loop().time

    async def verify(self, pipeline: Pipeline) -> None:
        self._build(pipeline)

    async def load(self, pipeline: Pipeline) -> None:
        self.load_now(pipeline)

    def load_now(self, pipeline: Pipeline) -> None:
        self.engine, self._schema = self._build(pipeline), pipeline.schema
        self._externs = Externs(self.engine, self._schema)

    @property
    def loaded(self) -> Engine:
        assert self.engine is not None
        return self.engine

    async def write_other(self, update: p4r.Update) -> None:
        self._externs.write(update)

    async def read_other(self, entity: p4r.Entity) -> list[p4r.Entity]:
        return list(self._externs.read(entity))

    def acknowledge(self, message: p4r.StreamMessageRequest) -> None:
        raise invalid("the embedded engine sends no digests")

    async def apply(self, changes: Sequence[Change]) -> Sequence[RpcError | None]:
        results = list(map(self.try_now, changes))
        if self.on_applied:
            self.on_applied(changes)
        return results

    def apply_now(self, change: Change) -> None:
        if error := self.try_now(change):
            raise error

    def try_now(self, change: Change) -> RpcError | None:
        op, rule, counts, meter = change
        name, match, priority, action = rule[:4]
        table = self.loaded.tables[name]
        entry = table.default if rule.is_default else table.entries.get((match, priority))
        if op is Op.INSERT:
            if entry:
                return _EXISTS
            entry = table.insert(match, priority, action, self._time())
        elif entry is None:
            return _MISSING
        elif op is Op.DELETE:
            table.delete(match, priority)
        else:
            table.set_action(entry, action)
        entry.meter = meter and Meter(*meter)
        if counts is not None:
            entry.packets, entry.bytes = counts
        return None

    async def usage(self, rules: Sequence[Rule]) -> Sequence[Usage | None]:
        return [self.usage_now(rule) if self._has(rule) else None for rule in rules]

    def usage_now(self, rule: Rule) -> Usage:
        table = self.loaded.tables[rule.table]
        entry = table.default if rule.is_default else table.entries[rule.match, rule.priority]
        return Usage(Counts(entry.packets, entry.bytes), entry.last_hit)

    def packet_out(self, packet: p4r.PacketOut) -> bool:
        assert self._schema is not None
        self.receive(self.cpu_port, cpu_port.from_packet_out(self._schema, packet), self._time())
        return True

    def drops(self) -> Mapping[str, int]:
        return {"program_fault": self.engine.faults if self.engine else 0}

    def receive_from_wire(self, port: int, frame: bytes, arrived: float) -> None:
        self.lag.record(self._time() - arrived)
        self.receive(port, frame, arrived)

    def receive(self, port: int, frame: bytes, now: float) -> None:
        if self.engine is None or self._schema is None:
            self._drops.unless_passed_on("no_program", frame)
            return
        if not (out := self.engine.process(port, frame, now)):
            self._drops.unless_passed_on("dropped_by_rule", frame)
        for egress, data in out:
            if egress == self.cpu_port:
                self.on_packet(cpu_port.to_packet_in(self._schema, data), now)
            else:
                self.transmit(egress, data)

    def _has(self, rule: Rule) -> bool:
        return rule.is_default or rule[1:3] in self.loaded.tables[rule.table].entries

    def _build(self, pipeline: Pipeline) -> Engine:
        """An engine for the program, once sure that it and the P4Info describe the same tables."""
        schema = pipeline.schema
        engine = Engine(pipeline.json_text, self._rng)
        for declared in schema.tables.values():
            table = engine.tables.get(declared.name)
            if (
                table is None
                or table.widths != [field.width for field in declared.fields.values()]
                or not all(table.has_action(schema.actions_by_id[a].name) for a in declared.scopes)
            ):
                raise invalid(f"the P4Info and the BMv2 JSON disagree about table {declared.name}")
        return engine
