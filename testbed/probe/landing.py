"""Timing when a rule really takes effect, by packet-outs that it turns into packet-ins.

The engine runs the switch's program first, to find a packet-out that meets the table, an action
that sends it back, and one that drops it. So no packet of ours leaves by a port.
"""

import asyncio
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import count
from random import Random
from statistics import median
from typing import Self

from finsy.proto import p4r

from tcamlab.agent.engine.table import Entry
from tcamlab.agent.targets.embedded import EmbeddedTarget
from tcamlab.core.errors import RpcError
from tcamlab.core.p4runtime import codec
from tcamlab.core.p4runtime.client import Client
from tcamlab.core.p4runtime.pipeline import Pipeline
from tcamlab.core.ports import LAST_PORT
from tcamlab.core.rules import INDIRECT, Action, Change, Match, Op, Rule
from tcamlab.testbed.probe.probed_table import HIGH, LOW, ProbeEntries
from tcamlab.testbed.traffic import datagrams

_GAP_S, _LONGEST_S, _QUIET_S = 0.002, 30, 0.5
_RULES, _BURSTS = 24, 3


class NotObservable(Exception):
    """Raised when the time at which rules take effect cannot be seen. The message says why."""


class _DryRun:
    """A copy of the switch's program and entries on the engine, for trying packets safely."""

    def __init__(
        self, pipeline: Pipeline, rules: Sequence[Rule], table: str, cpu_port: int
    ) -> None:
        self._outcome: set[str] = set()
        self._keys: list[int] = []
        self._target = EmbeddedTarget(lambda *_: self._outcome.add("leaks"), cpu_port, Random(0))
        self._target.on_packet = lambda *_: self._outcome.add("returns")
        self._target.load_now(pipeline)
        for rule in rules:
            if rule.action.name not in ("", INDIRECT):
                self._target.try_now(Change(Op.MODIFY if rule.is_default else Op.INSERT, rule))
        self._table = self._target.loaded.tables[table]
        self._target.loaded.intercept(table, self._lookup)

    def send(self, packet: p4r.PacketOut, *rules: Rule) -> tuple[set[str], list[int]]:
        """Send a packet with these rules added, and return its outcomes and the keys looked up."""
        self._outcome, self._keys = set(), []
        added = [rule for rule in rules if not self._target.try_now(Change(Op.INSERT, rule))]
        self._target.packet_out(packet)
        for rule in added:
            self._target.apply_now(Change(Op.DELETE, rule))
        return self._outcome, self._keys

    def _lookup(self, key: int) -> Entry | None:
        self._keys.append(key)
        return self._table.lookup(key)


class LandingTimer:
    """Measures how long after its acknowledgement a rule takes effect in the data plane.

    The `dropping` rules drop flow N's packets, until the rule `returning[N]` sends them back.
    """

    def __init__(
        self,
        client: Client,
        table: ProbeEntries,
        template: p4r.PacketOut,
        returning: list[Rule],
        dropping: list[Rule],
    ) -> None:
        self._client = client
        self._table = table
        self._template = template
        self._returning = returning
        self._dropping = dropping
        self._time = asyncio.get_running_loop().time
        self._sent: list[float] = []
        self._returned: dict[int, float] = {}
        """For each flow, the send time of its first packet that came back."""
        self._heard_at = 0.0
        self._first = 0
        """The number of the first packet that still counts. Earlier ones are ignored."""

    @classmethod
    async def prepare(
        cls, client: Client, table: ProbeEntries, present: Sequence[Rule], cpu_port: int
    ) -> Self:
        """Find a packet-out and rules that suit the switch's program, or raise `NotObservable`."""
        request = p4r.GetForwardingPipelineConfigRequest(device_id=client.device_id)
        try:
            pipeline = Pipeline.from_config((await client.device.get_pipeline(request)).config)
            dry_run = _DryRun(pipeline, present, table.probed.table.name, cpu_port)
        except RpcError as error:
            raise NotObservable(f"the engine cannot run its program: {error.message}") from None
        for template in _templates(client, cpu_port):
            with suppress(NotObservable):
                pairs = [
                    _rules(dry_run, table, _packet(template, n, 0), cpu_port) for n in range(_RULES)
                ]
                returning = list(dict.fromkeys(first for first, *_ in pairs))
                dropping = list(dict.fromkeys(rule for _, *rest in pairs for rule in rest))
                return cls(
                    client,
                    table,
                    template,
                    returning if len(returning) == _RULES else returning[:1],
                    dropping,
                )
        name = table.probed.table.name
        raise NotObservable(f"no packet-out meets {name} and can come back by port {cpu_port}")

    async def measure(self) -> dict[str, float | str]:
        """Return the constants of `data_plane`: none, if rules land when acknowledged."""
        self._client.on_packet = self._heard
        await self._table.write(Op.INSERT, self._dropping)
        singles: list[float] = []
        while len(singles) < _RULES:
            await self._until_silent()
            singles += [(await self._lags([flow]))[0] for flow in range(len(self._returning))]
            await self._table.write(Op.DELETE, self._returning)
        if median(singles) <= 2 * _GAP_S:
            return {}
        bound = max(singles) * (1 + 1 / len(singles))
        step, lasts, is_reordered = len(self._returning) * _GAP_S, [], False
        for _ in range(_BURSTS):
            await self._until_silent()
            lags = await self._lags(range(len(self._returning)))
            await self._table.write(Op.DELETE, self._returning)
            is_reordered |= any(max(lags[: n + 1]) > lag + 1.5 * step for n, lag in enumerate(lags))
            lasts.append(max(lags))
        found: dict[str, float | str] = {"lag_ms": 1000 * bound}
        if (behind := median(lasts) - bound - step) > 0:
            found["per_rule_ms"] = 1000 * behind / len(self._returning)
        return found | {"order": "any" if is_reordered else "kept"}

    async def _lags(self, flows: Sequence[int]) -> list[float]:
        """Insert these flows' rules in one Write; return each one's lag after its answer, in s."""
        await self._table.write(Op.INSERT, [self._returning[flow] for flow in flows])
        self._returned.clear()
        self._first, answered = len(self._sent), self._time()
        for turn in count():
            if all(flow in self._returned for flow in flows):
                break
            if self._time() > answered + _LONGEST_S:
                raise NotObservable(f"a rule had no effect within {_LONGEST_S} s")
            await self._send(flows[turn % len(flows)])
        return [self._returned[flow] - answered for flow in flows]

    async def _until_silent(self) -> None:
        """Keep sending until no packet has come back for `_QUIET_S`."""
        self._first, self._heard_at = len(self._sent), (start := self._time())
        for turn in count():
            if self._time() > self._heard_at + _QUIET_S:
                return
            if self._time() > start + _LONGEST_S:
                raise NotObservable("packets come back that its program should drop")
            await self._send(turn % len(self._returning))

    async def _send(self, flow: int) -> None:
        self._client.send(
            p4r.StreamMessageRequest(packet=_packet(self._template, flow, len(self._sent)))
        )
        self._sent.append(self._time())
        await asyncio.sleep(_GAP_S)

    def _heard(self, packet: p4r.PacketIn) -> None:
        if (stamp := datagrams.find_stamp(packet.payload)) and self._first <= stamp[1] < len(
            self._sent
        ):
            self._returned.setdefault(stamp[0], self._sent[stamp[1]])
            self._heard_at = self._time()


def _templates(client: Client, cpu_port: int) -> Iterator[p4r.PacketOut]:
    """Yield packet-outs to try, in search of one that the program sends through its tables.

    The first has all its metadata 0. The others set each field in turn to a likely value.
    """
    header = client.schema.packet_out
    choices = [(p, v) for p in header for v in (1, LAST_PORT, cpu_port) if not v >> p.width]
    for chosen, value in [(None, 0), *choices]:
        template = p4r.PacketOut()
        for param in header:
            data = codec.to_bytes(value if param == chosen else 0)
            template.metadata.add(metadata_id=param.id, value=data)
        yield template


def _packet(template: p4r.PacketOut, flow: int, number: int) -> p4r.PacketOut:
    payload = datagrams.stamped(datagrams.synthetic_headers(flow), flow, number)
    return p4r.PacketOut(payload=payload, metadata=template.metadata)


def _rules(dry_run: _DryRun, entries: ProbeEntries, packet: p4r.PacketOut, cpu: int) -> list[Rule]:
    """Return a rule that sends this packet back, and if a miss would too, a lower drop rule."""
    table, (missed, keys) = entries.probed.table, dry_run.send(packet)
    if len(keys) != 1 or "leaks" in missed:
        raise NotObservable
    values = {name: keys[0] >> field.shift & field.ones for name, field in table.named.items()}
    match: Match = table.match(values)
    actions = [
        Action(each.name, tuple(value % (1 << param.width) for param in each.params))
        for each in entries.probed.usable
        for value in (0, cpu)
    ]

    def giving(outcome: set[str], priority: int) -> Rule:
        rules = (
            Rule(table.name, match, priority if table.prioritised else 0, each) for each in actions
        )
        for rule in rules:
            if rule.key not in entries.theirs and dry_run.send(packet, rule)[0] == outcome:
                return rule
        raise NotObservable

    if missed and not table.prioritised:
        raise NotObservable
    return [giving({"returns"}, HIGH), *([giving(set(), LOW)] if missed else [])]
