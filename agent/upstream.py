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
    def __init__(self, name: str, device: Device, device_id: int, cpu_port: int) -> None:
        self.name = name
        self.cpu_port = cpu_port
        self.on_digest: Callable[[p4r.StreamMessageResponse], None] = lambda message: None
        self.on_packet: PacketSink = lambda packet, arrived: None
        self._time = asyncio.get_running_loop().time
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
        await self._client.set_pipeline(_unwrapped(pipeline))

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
