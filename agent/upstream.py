"""A P4Runtime switch, such as BMv2, as a target."""

import asyncio
from collections.abc import Callable, Mapping, Sequence

from finsy.proto import p4r

from tcamlab.agent.target import PacketSink, Usage
from tcamlab.core.client import Client
from tcamlab.core.device import Device
from tcamlab.core.errors import Code, RpcError, WriteError
from tcamlab.core.pipeline import Pipeline
from tcamlab.core.rules import Change, Op, Rule

# BMv2's idle notices come up to a second late, so the agent keeps the timers. But BMv2 tells an
# entry's time since its last hit only if the entry has a timeout, so each gets one of 24 days.
_NEVER_NS = (2**31 - 1) * 1_000_000


class UpstreamTarget:
    def __init__(self, name: str, device: Device, device_id: int) -> None:
        self.name = name
        self.on_packet: PacketSink = lambda packet, arrived: None
        self._time = asyncio.get_running_loop().time
        self._client = Client(device, device_id)
        # BMv2 writes packet-ins from its forwarding path, so they are always taken at once.
        self._client.on_packet = lambda packet: self.on_packet(packet, self._time())

    async def connect(self, on_lost: Callable[[RpcError], None]) -> None:
        self._client.on_lost = on_lost
        await self._client.become_primary()

    async def verify(self, pipeline: Pipeline) -> None:
        await self._client.verify_pipeline(pipeline)

    async def load(self, pipeline: Pipeline) -> None:
        await self._client.set_pipeline(Pipeline(pipeline.p4info, pipeline.json_text))

    async def apply(self, changes: Sequence[Change]) -> Sequence[RpcError | None]:
        try:
            await self._client.write(map(self._translate, changes))
        except WriteError as error:
            return error.results
        except RpcError as error:
            return [error] * len(changes)
        return [None] * len(changes)

    async def usage(self, rules: Sequence[Rule]) -> list[Usage]:
        entries = await self._client.read(rules, usage=True)
        # Dated from the reply, a hit can only seem later than it was: no rule expires early.
        now = self._time()
        found = {entry.rule.key: Usage(entry.counts, now - entry.idle_s) for entry in entries}
        try:
            return [found[rule.key] for rule in rules]
        except KeyError:
            raise RpcError(Code.INTERNAL, f"{self.name} has lost an entry") from None

    def packet_out(self, packet: p4r.PacketOut) -> bool:
        return self._client.send(p4r.StreamMessageRequest(packet=packet))

    def drops(self) -> Mapping[str, int]:
        return {}

    def _translate(self, change: Change) -> Change:
        op, rule, counts = change
        if op is Op.DELETE:
            return change
        if rule.is_default:
            return Change(op, rule._replace(metadata=b""), counts)
        timeout = _NEVER_NS if self._client.schema.tables[rule.table].has_idle_timeout else 0
        return Change(op, Rule(*rule.key, rule.action, timeout), counts)
