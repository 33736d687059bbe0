"""A P4Runtime switch, such as BMv2, as a target."""

import asyncio
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from finsy.proto import p4r

from tcamlab.agent.targets.target import PacketSink, Usage
from tcamlab.core.errors import Code, RpcError, WriteError
from tcamlab.core.p4runtime import codec
from tcamlab.core.p4runtime.client import Client
from tcamlab.core.p4runtime.device import Device
from tcamlab.core.p4runtime.pipeline import Pipeline
from tcamlab.core.rules import Change, Counts, Op, Rule, RuleKey

# BMv2's idle notices come up to a second late, so the agent keeps the timers. But BMv2 tells an
# entry's time since its last hit only if the entry has a timeout, so each gets one of 24 days.
_NEVER_NS = (2**31 - 1) * 1_000_000
# It works that time out in 32 bits of nanoseconds, so the answer is right only modulo 4.29 s.
_WRAP_NS = 2**32
_WRAP_S = _WRAP_NS / 1e9
_SAME_HIT_S = 0.005


@dataclass(slots=True)
class _Known:
    """What the last look at an entry showed."""

    question: p4r.Entity
    usage: Usage

    @property
    def matches_all(self) -> bool:
        return not (self.question.table_entry.match or self.question.table_entry.is_default_action)

    def update(self, entry: p4r.TableEntry, now: float) -> Usage:
        """Dated from the reply, a hit can only seem later than it was: no rule expires early."""
        counts = codec.decode_counts(entry.counter_data)
        idle_ns = entry.time_since_last_hit.elapsed_ns
        last_hit = now - idle_ns / 1e9
        if idle_ns > _NEVER_NS - 2 * _WRAP_NS:
            # A packet that hits during the Read makes the time negative, and the answer the limit.
            is_now = idle_ns >= _NEVER_NS
            last_hit = now if is_now else now - idle_ns % _WRAP_NS / 1e9
            if entry.HasField("counter_data"):
                was_hit = is_now or counts != self.usage.counts
            else:
                was_hit = abs(math.remainder(last_hit - self.usage.last_hit, _WRAP_S)) > _SAME_HIT_S
            last_hit = last_hit if was_hit else self.usage.last_hit
        self.usage = Usage(counts, last_hit)
        return self.usage


class UpstreamTarget:
    look_every_s = _WRAP_S - 0.5

    def __init__(self, name: str, device: Device, device_id: int, cpu_port: int) -> None:
        self.name = name
        self.cpu_port = cpu_port
        self.on_digest: Callable[[p4r.StreamMessageResponse], None] = lambda message: None
        self.on_packet: PacketSink = lambda packet, arrived: None
        self._time = asyncio.get_running_loop().time
        self._inserted: dict[RuleKey, float] = {}
        self._known: dict[RuleKey, _Known] = {}
        self._client = Client(device, device_id)
        # BMv2 writes packet-ins from its forwarding path, so they are always taken at once.
        self._client.on_packet = lambda packet: self.on_packet(packet, self._time())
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
        self._inserted.clear()
        await self._client.set_pipeline(_unwrapped(pipeline))

    async def apply(self, changes: Sequence[Change]) -> Sequence[RpcError | None]:
        results: Sequence[RpcError | None] = [None] * len(changes)
        try:
            await self._client.write(map(self._translate, changes))
        except RpcError as error:
            results = error.results if isinstance(error, WriteError) else [error] * len(changes)
        for change, failure in zip(changes, results, strict=True):
            if change.op is Op.DELETE and not failure:
                self._known.pop(change.rule.key, None)
                self._inserted.pop(change.rule.key, None)
            elif change.op is Op.INSERT and not failure:
                self._inserted[change.rule.key] = self._time()
        return results

    async def usage(self, rules: Sequence[Rule]) -> list[Usage]:
        known = [self._known.get(rule.key) or self._remember(rule) for rule in rules]
        request = p4r.ReadRequest(device_id=self._client.device_id)
        request.entities.extend(each.question for each in known if not each.matches_all)
        answers = await self._client.device.read(request) if request.entities else []
        for place, each in enumerate(known):
            if each.matches_all:  # asking for it is asking for the whole table
                priority = each.question.table_entry.priority
                whole = [entity.table_entry for entity in await self.read_other(each.question)]
                ours = (e for e in whole if not e.match and e.priority == priority)
                answers[place:place] = [p4r.Entity(table_entry=entry) for entry in ours]
        if len(answers) != len(rules):
            raise RpcError(Code.INTERNAL, f"{self.name} has lost an entry")
        now = self._time()
        return [
            each.update(answer.table_entry, now)
            for each, answer in zip(known, answers, strict=True)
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

    def _remember(self, rule: Rule) -> _Known:
        question = p4r.Entity()
        self._client.ask_for(rule, question.table_entry, usage=True)
        known = _Known(question, Usage(Counts(), self._inserted.get(rule.key, self._time())))
        if not rule.is_default:
            self._known[rule.key] = known
        return known

    def _translate(self, change: Change) -> Change:
        op, rule = change.op, change.rule
        if op is Op.DELETE:
            return change
        if rule.is_default:
            return change._replace(rule=rule._replace(metadata=b""))
        timeout = _NEVER_NS if self._client.schema.tables[rule.table].has_idle_timeout else 0
        return change._replace(rule=Rule(*rule.key, rule.action, timeout))


def _unwrapped(pipeline: Pipeline) -> Pipeline:
    return Pipeline(pipeline.p4info, pipeline.json_text) if pipeline.is_json else pipeline
