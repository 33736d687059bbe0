"""The embedded engine as a target."""

import asyncio
from collections.abc import Callable, Mapping, Sequence
from random import Random

from finsy.proto import p4r

from tcamlab.agent import cpu_port
from tcamlab.agent.engine import Engine
from tcamlab.agent.target import PacketSink, Usage
from tcamlab.core.codec import invalid
from tcamlab.core.errors import RpcError
from tcamlab.core.pipeline import Pipeline
from tcamlab.core.rules import Change, Counts, Op, Rule
from tcamlab.core.schema import Schema


class EmbeddedTarget:
    """Frames come in through `receive` and leave through `transmit`, whatever the links are."""

    name = "embedded"

    def __init__(self, transmit: Callable[[int, bytes], None], cpu: int, rng: Random) -> None:
        self.on_packet: PacketSink = lambda packet, arrived: None
        self.on_applied: Callable[[Sequence[Change]], None] | None = None
        """Lets a measurement on the virtual clock look at the data plane just when it changes."""
        self.engine: Engine | None = None
        self._schema: Schema | None = None
        self._transmit = transmit
        self._cpu = cpu
        self._rng = rng
        self._time = asyncio.get_running_loop().time

    async def verify(self, pipeline: Pipeline) -> None:
        self._build(pipeline)

    async def load(self, pipeline: Pipeline) -> None:
        self.engine, self._schema = self._build(pipeline), pipeline.schema

    async def apply(self, changes: Sequence[Change]) -> Sequence[RpcError | None]:
        for change in changes:
            self.apply_now(change)
        if self.on_applied:
            self.on_applied(changes)
        return [None] * len(changes)

    def apply_now(self, change: Change) -> None:
        assert self.engine is not None
        op, rule, counts = change
        table = self.engine.tables[rule.table]
        if op is Op.DELETE:
            table.delete(rule.match, rule.priority)
            return
        if op is Op.INSERT:
            entry = table.insert(rule.match, rule.priority, rule.action, self._time())
        else:
            entry = table.default if rule.is_default else table.entries[rule.match, rule.priority]
            table.set_action(entry, rule.action)
        if counts is not None:
            entry.packets, entry.bytes = counts

    async def usage(self, rules: Sequence[Rule]) -> list[Usage]:
        return [self.usage_now(rule) for rule in rules]

    def usage_now(self, rule: Rule) -> Usage:
        assert self.engine is not None
        table = self.engine.tables[rule.table]
        entry = table.default if rule.is_default else table.entries[rule.match, rule.priority]
        return Usage(Counts(entry.packets, entry.bytes), entry.last_hit)

    def packet_out(self, packet: p4r.PacketOut) -> bool:
        assert self._schema is not None
        self.receive(self._cpu, cpu_port.from_packet_out(self._schema, packet), self._time())
        return True

    def drops(self) -> Mapping[str, int]:
        return {"program_fault": self.engine.faults if self.engine else 0}

    def receive(self, port: int, frame: bytes, now: float) -> None:
        if self.engine is None or self._schema is None:
            return
        for egress, data in self.engine.process(port, frame, now):
            if egress == self._cpu:
                self.on_packet(cpu_port.to_packet_in(self._schema, data), now)
            else:
                self._transmit(egress, data)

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
