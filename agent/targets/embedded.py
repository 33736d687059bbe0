"""The embedded engine as a target."""

import asyncio
import math
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from random import Random

from finsy.proto import p4r

from tcamlab.agent.engine import Engine, Output
from tcamlab.agent.engine.runtime import Meter, QueuedPacket
from tcamlab.agent.engine.table import Entry
from tcamlab.agent.targets import cpu_port
from tcamlab.agent.targets.externs import Externs
from tcamlab.agent.targets.queues import NO_QUEUES, EgressQueues, QueueSpec, QueueStay
from tcamlab.agent.targets.target import DigestSink, PacketSink, RuleUsage
from tcamlab.core.clock.lag import LagMeter
from tcamlab.core.drops import Drops
from tcamlab.core.errors import Code, RpcError
from tcamlab.core.p4runtime import extras
from tcamlab.core.p4runtime.codec import invalid
from tcamlab.core.p4runtime.pipeline import Pipeline
from tcamlab.core.p4runtime.schema import Schema
from tcamlab.core.rules import INDIRECT, Change, Counts, Op, Rule

_EXISTS = RpcError(Code.ALREADY_EXISTS, "the engine has that entry")
_MISSING = RpcError(Code.NOT_FOUND, "the engine has no such entry")


class EmbeddedTarget:
    """A `Target` that forwards packets with the embedded engine.

    Frames come in through `receive` and leave through `transmit`, whatever the links are.
    """

    name = "embedded"
    look_every_s = math.inf

    def __init__(
        self,
        transmit: Callable[[int, bytes], None],
        cpu: int,
        rng: Random,
        drops: Drops | None = None,
        queues: QueueSpec = NO_QUEUES,
    ) -> None:
        self._drops, self._own_drops = drops or Drops(), drops is None
        self.on_packet: PacketSink = lambda packet, arrived: None
        self.on_digest: DigestSink = lambda digest_id, data, arrived: None
        self.on_applied: Callable[[Sequence[Change]], None] | None = None
        """Called after each batch of changes.

        It lets a measurement on the virtual clock look at the data plane just when it changes.
        """
        self.hold_back: Callable[[bytes, Output, float], bool] | None = None
        """Called with each frame and its output. True takes the output over, to `send` or drop."""
        self.lag = LagMeter()
        self.engine: Engine | None = None
        self._schema: Schema | None = None
        self.transmit = transmit
        self.cpu_port = cpu
        self._rng = rng
        self._queue_spec = queues
        self._queues = EgressQueues(queues, False, self._dequeued)
        self._down: set[int] = set()
        self._time = asyncio.get_running_loop().time
        self._epoch = self._time()

    async def verify(self, pipeline: Pipeline) -> None:
        self._build(pipeline)

    async def load(self, pipeline: Pipeline, diverted: Collection[str] = ()) -> Sequence[Rule]:
        self.load_now(pipeline)
        return pipeline.initial_rules

    def load_now(self, pipeline: Pipeline) -> None:
        """Load a program synchronously, dropping any queued packets."""
        self.engine, self._schema = self._build(pipeline), pipeline.schema
        self._externs = Externs(self.engine, self._schema, lambda port: port not in self._down)
        self.hold_back, spec = None, self._queue_spec
        self.stop("pipeline_change")
        self._queues = EgressQueues(spec, spec.matter_to(pipeline), self._dequeued)
        self.engine.queue_at(self._queues.ports, spec.priorities)

    def stop(self, cause: str) -> None:
        for packet in self._queues.clear():
            self._drops.add(cause, packet.payload)

    def set_port(self, port: int, up: bool) -> None:
        (self._down.discard if up else self._down.add)(port)
        for selector in self._externs.selectors.values() if self.engine else ():
            selector.refresh()

    @property
    def loaded(self) -> Engine:
        """The engine, for callers that know that a program is loaded."""
        assert self.engine is not None
        return self.engine

    async def write_other(self, update: p4r.Update) -> None:
        if isinstance(extra := extras.unwrap(update.entity), extras.QueueLimits):
            self._queues.limit(extra)
        else:
            self._externs.write(update)

    async def read_other(self, entity: p4r.Entity) -> list[p4r.Entity]:
        return list(self._externs.read(entity))

    async def apply(self, changes: Sequence[Change]) -> Sequence[RpcError | None]:
        results = list(map(self.try_now, changes))
        if self.on_applied:
            self.on_applied(changes)
        return results

    def apply_now(self, change: Change) -> None:
        """Make one change synchronously, and raise if it fails."""
        if error := self.try_now(change):
            raise error

    def try_now(self, change: Change) -> RpcError | None:
        """Make one change synchronously, and return its error, or None if it worked."""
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
        elif counts is not None and change.sets_only_counts:
            entry.packets, entry.bytes = counts
            return None
        else:
            table.set_action(entry, action)
        if action.name == INDIRECT or entry.choices:
            self._bind(entry, change)
        entry.meter = meter and Meter(*meter)
        if counts is not None:
            entry.packets, entry.bytes = counts
        return None

    async def usage(self, rules: Sequence[Rule]) -> Sequence[RuleUsage | None]:
        return [self.usage_now(rule) if self._has(rule) else None for rule in rules]

    def usage_now(self, rule: Rule) -> RuleUsage:
        """Return the counts and last hit of a rule that is known to be installed."""
        table = self.loaded.tables[rule.table]
        entry = table.default if rule.is_default else table.entries[rule.match, rule.priority]
        return RuleUsage(Counts(entry.packets, entry.bytes), entry.last_hit)

    def packet_out(self, packet: p4r.PacketOut) -> bool:
        assert self._schema is not None
        self.receive(self.cpu_port, cpu_port.from_packet_out(self._schema, packet), self._time())
        return True

    def drops(self) -> Mapping[str, int]:
        ours = self._drops.counts if self._own_drops else Counter()
        return ours + self.engine.lost if self.engine else ours

    def receive_from_wire(self, port: int, frame: bytes, arrived: float) -> None:
        """Receive a frame from a real interface, and record as lag how long it waited."""
        self.lag.record(self._time() - arrived)
        self.receive(port, frame, arrived)

    def receive(self, port: int, frame: bytes, now: float) -> None:
        """Run a frame through the program, and send on its output and its digests."""
        if self.engine is None or self._schema is None:
            self._drops.presume_lost("no_program", frame)
            return
        if not (out := self.engine.process(port, frame, now)):
            self._drops.presume_lost("dropped_by_rule", frame)
        if self.engine.digests:
            for digest_id, data in self._externs.take_digests():
                self.on_digest(digest_id, data, now)
        if not (self.hold_back and self.hold_back(frame, out, now)):
            self.send(out, now)

    def send(self, out: Output, now: float) -> None:
        """Pass each packet of the engine's output to its queue, its link or the CPU port."""
        for port, data in out:
            if type(data) is not bytes:
                if not self._queues.put(port, data.priority, data, now):
                    self._drops.add("queue_full", data.payload)
            elif port != self.cpu_port:
                self.transmit(port, data)
            elif self._schema:
                self.on_packet(cpu_port.to_packet_in(self._schema, data), now)

    def _dequeued(self, port: int, priority: int, packet: QueuedPacket, waited: QueueStay) -> int:
        """Run the egress on a packet that left its queue; return the bytes sent by its port."""
        out, now = self.loaded.resume(port, packet, waited, waited.until), waited.until
        if not out:
            self._drops.presume_lost("dropped_by_rule", packet.payload)
        if not (self.hold_back and self.hold_back(packet.payload, out, now)):
            self.send(out, now)
        return sum(len(data) for each, data in out if each == port and type(data) is bytes)

    def _bind(self, entry: Entry, change: Change) -> None:
        assert self._schema is not None
        op, rule, _, _ = change
        selector = self._externs.selectors[self._schema.tables[rule.table].implementation]
        is_delete = op is Op.DELETE
        selector.bind(
            entry, None if is_delete else p4r.TableAction.FromString(bytes(rule.action.args))
        )

    def _has(self, rule: Rule) -> bool:
        return rule.is_default or rule[1:3] in self.loaded.tables[rule.table].entries

    def _build(self, pipeline: Pipeline) -> Engine:
        """Return an engine for the program, after checking that its tables match the P4Info."""
        schema = pipeline.schema
        engine = Engine(pipeline.json_text, self._rng, self._epoch)
        for declared in schema.tables.values():
            table = engine.tables.get(declared.name)
            if (
                table is None
                or table.widths != [field.width for field in declared.fields.values()]
                or not all(table.has_action(schema.actions_by_id[a].name) for a in declared.scopes)
            ):
                raise invalid(f"the P4Info and the BMv2 JSON disagree about table {declared.name}")
        return engine
