"""A P4Runtime switch, such as BMv2, as a target."""

import asyncio
import math
import random
import struct
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from finsy.proto import p4r

from tcamlab.agent.targets.last_hit import NEVER_NS, WRAP_S, LastHit, Span
from tcamlab.agent.targets.target import PacketSink, Usage
from tcamlab.core import program
from tcamlab.core.clock.lag import LagMeter
from tcamlab.core.clock.live_loop import dilation
from tcamlab.core.errors import Code, RpcError, WriteError
from tcamlab.core.p4runtime import codec
from tcamlab.core.p4runtime.client import Client
from tcamlab.core.p4runtime.device import Device
from tcamlab.core.p4runtime.pipeline import Pipeline
from tcamlab.core.rules import Change, Op, Rule, RuleKey

_SOUNDING_S = 0.25
_MARK = b"tcamlab sounding"
_SOUNDING = struct.Struct("16sd")


@dataclass(slots=True)
class _Known:
    last_hit: LastHit
    question: p4r.Entity | None = None


class UpstreamTarget:
    """It keeps the wall's time, however the loop's is dilated."""

    def __init__(self, name: str, device: Device, device_id: int, cpu_port: int) -> None:
        self.name = name
        self.cpu_port = cpu_port
        self.on_digest: Callable[[p4r.StreamMessageResponse], None] = lambda message: None
        self.on_packet: PacketSink = lambda packet, arrived: None
        self._dilation = dilation()
        self.look_every_s = (WRAP_S - 0.5) / self._dilation
        self._time = asyncio.get_running_loop().time
        self._known: dict[RuleKey, _Known] = {}
        self.lag = LagMeter()
        self._quickest_s = math.inf
        self._runs_ours = False
        self._client = Client(device, device_id)
        # BMv2 writes packet-ins from its forwarding path, so they are always taken at once.
        self._client.on_packet = self._packet_in
        self._client.on_digest = lambda message: self.on_digest(message)

    async def connect(self, on_lost: Callable[[RpcError], None]) -> None:
        self._client.on_lost = on_lost
        await self._client.become_primary()

    async def contents(self) -> tuple[p4r.ForwardingPipelineConfig, list[Rule]] | None:
        """The program and the entries that the switch has now, if it has a program."""
        client = self._client
        if await client.load_schema() is None:
            return None
        request = p4r.GetForwardingPipelineConfigRequest(device_id=client.device_id)
        config, tables = (await client.device.get_pipeline(request)).config, client.schema.tables
        rules = [entry.rule for entry in await client.read(defaults=True)]
        return config, [
            rule for rule in rules if rule.is_default or not tables[rule.table].is_const
        ]

    async def verify(self, pipeline: Pipeline) -> None:
        await self._client.verify_pipeline(_unwrapped(pipeline))

    async def load(self, pipeline: Pipeline) -> None:
        self._known.clear()
        self._runs_ours = False
        await self._client.set_pipeline(_unwrapped(pipeline))
        self._runs_ours = pipeline.json_text == program.pipeline().json_text

    async def apply(self, changes: Sequence[Change]) -> Sequence[RpcError | None]:
        results: Sequence[RpcError | None] = [None] * len(changes)
        sent = self._wall()
        try:
            await self._client.write(map(self._translate, changes))
        except RpcError as error:
            results = error.results if isinstance(error, WriteError) else [error] * len(changes)
        for change, failure in zip(changes, results, strict=True):
            if change.op is Op.DELETE and not failure:
                self._known.pop(change.rule.key, None)
            elif change.op is Op.INSERT and not failure:
                self._known[change.rule.key] = _Known(LastHit(Span(sent, self._wall())))
        return results

    async def usage(self, rules: Sequence[Rule]) -> Sequence[Usage | None]:
        found = await self._look(rules)
        if vague := [r for r in rules if r.key in found and found[r.key].is_vague]:
            await self._look(vague)
        return [
            found[rule.key].usage(self._dilation) if rule.key in found else None for rule in rules
        ]

    async def write_other(self, update: p4r.Update) -> None:
        request = self._client.write_request()
        request.updates.append(update)
        try:
            await self._client.device.write(request)
        except WriteError as error:
            raise error.results[0] or error from None

    async def read_other(self, entity: p4r.Entity) -> list[p4r.Entity]:
        request = p4r.ReadRequest(device_id=self._client.device_id, entities=[entity])
        return await self._client.device.read(request)

    def acknowledge(self, message: p4r.StreamMessageRequest) -> None:
        self._client.send(message)

    def packet_out(self, packet: p4r.PacketOut) -> bool:
        return self._client.send(p4r.StreamMessageRequest(packet=packet))

    def drops(self) -> Mapping[str, int]:
        return {}

    async def sound(self) -> None:
        """We cannot see into its queues, so now and then we time a packet through them, from the
        CPU port back to it. Only under our own program, where that touches no table."""
        while True:
            await asyncio.sleep(random.uniform(0, 2 * _SOUNDING_S) / self._dilation)
            if self._runs_ours:
                self._client.packet_out(self.cpu_port, _SOUNDING.pack(_MARK, self._time()))

    def _packet_in(self, packet: p4r.PacketIn) -> None:
        payload, now = packet.payload, self._time()
        if len(payload) == _SOUNDING.size and payload.startswith(_MARK):
            seconds = now - _SOUNDING.unpack(payload)[1]
            self._quickest_s = min(self._quickest_s, seconds)
            self.lag.record(seconds - self._quickest_s)
        else:
            self.on_packet(packet, now)

    async def _look(self, rules: Sequence[Rule]) -> dict[RuleKey, LastHit]:
        """A server may answer in any order, and to a key that matches all, with a whole table."""
        known = {rule.key: self._remember(rule) for rule in rules}
        request = p4r.ReadRequest(device_id=self._client.device_id)
        request.entities.extend(each.question for each in known.values() if each.question)
        sent = self._wall()
        try:
            answers = await self._client.device.read(request)
        except RpcError as error:
            if error.code is not Code.NOT_FOUND:
                raise
            halves = rules[: len(rules) // 2], rules[len(rules) // 2 :]
            return (
                {} if len(rules) == 1 else await self._look(halves[0]) | await self._look(halves[1])
            )
        read, found = Span(sent, self._wall()), {}
        for entry in (answer.table_entry for answer in answers):
            key = codec.decode_key(codec.find_table(self._client.schema, entry.table_id), entry).key
            if key in known and key not in found:
                found[key] = known[key].last_hit
                found[key].update(entry, read)
        return found

    def _wall(self) -> float:
        return self._time() * self._dilation

    def _remember(self, rule: Rule) -> _Known:
        known = self._known.get(rule.key) or _Known(LastHit(Span(self._wall(), self._wall())))
        if known.question is None:
            known.question = p4r.Entity()
            self._client.ask_for(rule, known.question.table_entry, usage=True)
        if not rule.is_default:
            self._known[rule.key] = known
        return known

    def _translate(self, change: Change) -> Change:
        op, rule = change.op, change.rule
        if op is Op.DELETE:
            return change
        if rule.is_default:
            return change._replace(rule=rule._replace(metadata=b""))
        timeout = NEVER_NS if self._client.schema.tables[rule.table].has_idle_timeout else 0
        return change._replace(rule=Rule(*rule.key, rule.action, timeout))


def _unwrapped(pipeline: Pipeline) -> Pipeline:
    return Pipeline(pipeline.p4info, pipeline.json_text) if pipeline.is_json else pipeline
