"""A P4Runtime switch, such as BMv2, as a target."""

import asyncio
import math
import random
import struct
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

from finsy.proto import p4r

from tcamlab.agent.targets.externs import select_cells
from tcamlab.agent.targets.last_hit import NEVER_NS, WRAP_S, LastHit, TimeBounds
from tcamlab.agent.targets.target import DigestSink, PacketSink, RuleUsage
from tcamlab.core import program
from tcamlab.core.clock.lag import LagMeter
from tcamlab.core.clock.live_loop import dilation
from tcamlab.core.errors import Code, RpcError, WriteError
from tcamlab.core.p4runtime import codec
from tcamlab.core.p4runtime.client import Client
from tcamlab.core.p4runtime.device import Device
from tcamlab.core.p4runtime.pipeline import Pipeline
from tcamlab.core.rules import Change, Counts, Op, Rule, RuleKey

_PROBE_GAP_S = 0.25
_MARK = b"tcamlab sounding"
_PROBE = struct.Struct("16sd")


@dataclass(slots=True)
class _TrackedEntry:
    """An installed entry's last hit, and the cached request that reads its usage."""

    last_hit: LastHit
    read_entity: p4r.Entity | None = None


class UpstreamTarget:
    """A `Target` that drives another P4Runtime switch as its primary client.

    That switch keeps the wall's time, however the loop's is dilated.
    """

    def __init__(self, name: str, device: Device, device_id: int, cpu_port: int) -> None:
        self.name = name
        self.cpu_port = cpu_port
        self.on_digest: DigestSink = lambda digest_id, data, arrived: None
        self.on_packet: PacketSink = lambda packet, arrived: None
        self._dilation = dilation()
        self.look_every_s = (WRAP_S - 0.5) / self._dilation
        self._time = asyncio.get_running_loop().time
        self._known: dict[RuleKey, _TrackedEntry] = {}
        self.lag = LagMeter()
        self._quickest_s = math.inf
        self._runs_ours = False
        self._client = Client(device, device_id)
        # BMv2 writes packet-ins from its forwarding path, so they are always taken at once.
        self._client.on_packet = self._packet_in
        self._client.on_digest = self._digests

    async def connect(self, on_lost: Callable[[RpcError], None]) -> None:
        """Become the switch's primary. `on_lost` is called if that or the stream ends."""
        self._client.on_lost = on_lost
        await self._client.become_primary()

    async def contents(self) -> tuple[p4r.ForwardingPipelineConfig, list[Rule]] | None:
        """Return the program and the entries that the switch has now, or None if no program."""
        client = self._client
        if await client.load_schema() is None:
            return None
        request = p4r.GetForwardingPipelineConfigRequest(device_id=client.device_id)
        config = (await client.device.get_pipeline(request)).config
        return config, [entry.rule for entry in await client.read(defaults=True)]

    async def objects(self, kinds: Iterable[str]) -> list[p4r.Entity]:
        """Return the switch's entities of these kinds, skipping any kind that it will not read."""
        found = []
        for kind in kinds:
            wanted = p4r.Entity()
            entry = getattr(wanted, kind)
            for part in entry.DESCRIPTOR.oneofs[0].fields if entry.DESCRIPTOR.oneofs else [None]:
                (getattr(entry, part.name) if part else entry).SetInParent()
                with suppress(RpcError):
                    found += await self.read_other(wanted)
        return found

    async def verify(self, pipeline: Pipeline) -> None:
        await self._client.verify_pipeline(self._to_send(pipeline))

    async def load(self, pipeline: Pipeline, diverted: Collection[str] = ()) -> Sequence[Rule]:
        self._known.clear()
        self._runs_ours = False
        # BMv2 would keep these for the next program. With no program, it dies if asked for them.
        if await self._client.load_schema() is not None:
            for entity in await self.objects(["packet_replication_engine_entry"]):
                await self.write_other(p4r.Update(type=p4r.Update.DELETE, entity=entity))
        await self._client.set_pipeline(self._to_send(pipeline))
        self._runs_ours = pipeline.json_text == program.pipeline().json_text
        if not pipeline.is_json:
            return [entry.rule for entry in await self._client.read()]
        rules = pipeline.initial_rules
        for error in await self.apply([Change(Op.INSERT, rule) for rule in rules]) if rules else ():
            if error:
                raise codec.invalid(f"an entry of the program was refused: {error.message}")
        return rules

    async def apply(self, changes: Sequence[Change]) -> Sequence[RpcError | None]:
        results: Sequence[RpcError | None] = [None] * len(changes)
        sent = self._wall()
        try:
            await self._client.device.write(self._request(changes))
        except RpcError as error:
            results = error.results if isinstance(error, WriteError) else [error] * len(changes)
            results = results[: len(changes)]
        for change, failure in zip(changes, results, strict=True):
            if change.op is Op.DELETE and not failure:
                self._known.pop(change.rule.key, None)
            elif change.op is Op.INSERT and not failure:
                self._known[change.rule.key] = _TrackedEntry(
                    LastHit(TimeBounds(sent, self._wall()))
                )
        return results

    async def usage(self, rules: Sequence[Rule]) -> Sequence[RuleUsage | None]:
        found = await self._read_last_hits(rules)
        if vague := [r for r in rules if r.key in found and found[r.key].is_vague]:
            await self._read_last_hits(vague)
        return [
            found[rule.key].usage(self._dilation) if rule.key in found else None for rule in rules
        ]

    async def write_other(self, update: p4r.Update) -> None:
        request = self._client.write_request()
        request.updates.extend(self._cell_by_cell(update))
        if update.entity.digest_entry.HasField("config"):  # the agent does the gathering
            config = p4r.DigestEntry.Config(max_list_size=1)
            request.updates[0].entity.digest_entry.config.CopyFrom(config)
        try:
            await self._client.device.write(request)
        except WriteError as error:
            raise next(filter(None, error.results), error) from None

    async def read_other(self, entity: p4r.Entity) -> list[p4r.Entity]:
        request = p4r.ReadRequest(device_id=self._client.device_id, entities=[entity])
        return await self._client.device.read(request)

    def stop(self, cause: str) -> None:
        """Do nothing: the switch's queues are its own."""

    def set_port(self, port: int, up: bool) -> None:
        """Do nothing: the switch watches its ports itself."""

    def packet_out(self, packet: p4r.PacketOut) -> bool:
        return self._client.send(p4r.StreamMessageRequest(packet=packet))

    def drops(self) -> Mapping[str, int]:
        return {}

    async def probe_lag(self) -> None:
        """Measure the switch's lag with probe packets at random intervals, until cancelled.

        We cannot see into its queues, so we time a packet through them, from the CPU port back to
        it. That is done only under our own program, where it touches no table.

        The probes are a load too. A run N times slower takes √N times the samples, at 1/√N of the
        rate.
        """
        gap_s = _PROBE_GAP_S / math.sqrt(self._dilation)
        while True:
            await asyncio.sleep(random.uniform(0, 2 * gap_s))
            if self._runs_ours:
                self._client.packet_out(self.cpu_port, _PROBE.pack(_MARK, self._time()))

    def _packet_in(self, packet: p4r.PacketIn) -> None:
        payload, now = packet.payload, self._time()
        if len(payload) == _PROBE.size and payload.startswith(_MARK):
            seconds = now - _PROBE.unpack(payload)[1]
            self._quickest_s = min(self._quickest_s, seconds)
            self.lag.record(seconds - self._quickest_s)
        else:
            self.on_packet(packet, now)

    def _cell_by_cell(self, update: p4r.Update) -> Iterator[p4r.Update]:
        """Split a write of a whole counter or meter, which BMv2 refuses, into one per cell."""
        kind = update.entity.WhichOneof("entity") or ""
        if kind not in ("counter_entry", "meter_entry") or update.type != p4r.Update.MODIFY:
            yield update
            return
        entry = getattr(update.entity, kind)
        for _, indexes in select_cells(self._client.schema, kind.removesuffix("_entry"), entry)[:1]:
            for index in indexes:
                (each := p4r.Update()).CopyFrom(update)
                getattr(each.entity, kind).index.index = index
                yield each

    def _digests(self, message: p4r.StreamMessageResponse) -> None:
        for data in message.digest.data:
            self.on_digest(message.digest.digest_id, data, self._time())

    async def _read_last_hits(self, rules: Sequence[Rule]) -> dict[RuleKey, LastHit]:
        """Read these rules' usage, and return the last hit of each that the switch has.

        A server may answer in any order, and to a key that matches all, with a whole table.
        """
        known = {rule.key: self._remember(rule) for rule in rules}
        request = p4r.ReadRequest(device_id=self._client.device_id)
        request.entities.extend(each.read_entity for each in known.values() if each.read_entity)
        sent = self._wall()
        try:
            answers = await self._client.device.read(request)
        except RpcError as error:
            errors = error.results if isinstance(error, WriteError) else [error]
            if any(each and each.code is not Code.NOT_FOUND for each in errors):
                raise
            halves = rules[: len(rules) // 2], rules[len(rules) // 2 :]
            return (
                {}
                if len(rules) == 1
                else await self._read_last_hits(halves[0]) | await self._read_last_hits(halves[1])
            )
        read, found = TimeBounds(sent, self._wall()), {}
        for entry in (answer.table_entry for answer in answers):
            key = codec.decode_key(codec.find_table(self._client.schema, entry.table_id), entry).key
            if key in known and key not in found:
                found[key] = known[key].last_hit
                found[key].update(entry, read)
        return found

    def _to_send(self, pipeline: Pipeline) -> Pipeline:
        return pipeline.without_entries() if pipeline.is_json else pipeline

    def _wall(self) -> float:
        return self._time() * self._dilation

    def _remember(self, rule: Rule) -> _TrackedEntry:
        known = self._known.get(rule.key) or _TrackedEntry(
            LastHit(TimeBounds(self._wall(), self._wall()))
        )
        if known.read_entity is None:
            known.read_entity = p4r.Entity()
            self._client.ask_for(rule, known.read_entity.table_entry, usage=True)
        if not rule.is_default:
            self._known[rule.key] = known
        return known

    def _request(self, changes: Sequence[Change]) -> p4r.WriteRequest:
        """Build a Write with an update for each change, followed by any meter resets.

        A MODIFY without a meter config must reset the entry's meter, which BMv2 would keep.
        """
        request, schema, resets = self._client.write_request(), self._client.schema, []
        for change in changes:
            if change.op is Op.MODIFY and change.sets_only_counts:
                entry = request.updates.add(type="MODIFY").entity.direct_counter_entry
                codec.encode_key(schema, change.rule, entry.table_entry)
                codec.encode_counts(change.counts or Counts(), entry.data)
                continue
            self._client.add_change(request, self._translate(change))
            if (
                change.op is Op.MODIFY
                and not change.meter
                and schema.tables[change.rule.table].has_meter
            ):
                resets.append(change.rule)
        for rule in resets:
            meter = request.updates.add(type="MODIFY").entity.direct_meter_entry
            codec.encode_key(schema, rule, meter.table_entry)
        return request

    def _translate(self, change: Change) -> Change:
        """Return the change as the switch gets it: no metadata, and a timeout that never ends."""
        op, rule = change.op, change.rule
        if op is Op.DELETE:
            return change
        if rule.is_default:
            return change._replace(rule=rule._replace(metadata=b""))
        timeout = NEVER_NS if self._client.schema.tables[rule.table].has_idle_timeout else 0
        return change._replace(rule=Rule(*rule.key, rule.action, timeout))
