"""Moving rules into and out of the TCAM, with their counters and their measured traffic."""

import asyncio
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from tcamlab.agent.engine.table import Entry
from tcamlab.agent.hardware.write_queue import WriteQueue
from tcamlab.agent.shadow.caching import CachedTables
from tcamlab.agent.shadow.placement import Placement
from tcamlab.agent.targets.target import RuleUsage, TableTarget
from tcamlab.core.errors import Code, RpcError
from tcamlab.core.rules import Change, Counts, Op, Rule, RuleKey

_ZERO_COUNTS = Counts()
_DECAY_S = 15.0
"""The time constant with which a rule's past traffic fades."""


@dataclass(slots=True, eq=False)
class LogicalRule:
    """A rule of the logical table, with its measured traffic.

    Its software entry also keeps the counts from the rule's past stays in the TCAM.
    """

    rule: Rule
    entry: Entry
    measured_at: float
    counted: Counts = _ZERO_COUNTS
    score: float = 0
    """Recent packets, with older ones counting for less."""
    packets_per_s: float = 0
    bytes_per_s: float = 0

    def measure(self, total: Counts, now: float) -> None:
        """Update the score and the rates from the rule's total counts at time `now`."""
        span = now - self.measured_at
        if span <= 0:
            return
        packets, octets = (max(0, new - old) for new, old in zip(total, self.counted, strict=True))
        kept = math.exp(-span / _DECAY_S)
        self.score = self.score * kept + packets * (1 - kept) * _DECAY_S / span
        weight = min(1, span / 0.1)  # a very short span says little about a rate
        self.packets_per_s += weight * (packets / span - self.packets_per_s)
        self.bytes_per_s += weight * (octets / span - self.bytes_per_s)
        self.counted, self.measured_at = total, now


class TcamLayer:
    """The TCAM under a software layer: its write queue, its placement and its counters.

    It stands between the write queue and the target, to save an entry's counter as it is deleted.
    """

    def __init__(
        self,
        target: TableTarget,
        new_queue: Callable[["TcamLayer"], WriteQueue],
        caching: CachedTables,
        held: Mapping[RuleKey, LogicalRule],
    ) -> None:
        self.placement = Placement()
        self.lock = asyncio.Lock()
        """Held while a decision about the TCAM is made and carried out."""
        self.cover = caching.cover
        self.promotions = self.demotions = 0
        self.tcam = new_queue(self)
        self._target = target
        self._cached = caching.tables
        self._held = held
        self._counting: dict[RuleKey, Rule] = {}
        self._reading = asyncio.Lock()
        self._time = asyncio.get_running_loop().time

    @property
    def capacity(self) -> float:
        """The TCAM entries that the cached tables may use: other tables may hold a part."""
        tcam = self.tcam
        others = tcam.model.occupancy - sum(len(tcam.tables.entries(t)) for t in self._cached)
        declared = sum(tcam.tables.schema.tables[t].size or math.inf for t in self._cached)
        return min(declared, (tcam.model.profile.tcam.entries or math.inf) - others)

    @property
    def room(self) -> float:
        """The number of entries that the cached tables may still add."""
        return self.capacity - len(self.placement)

    async def put_real(self, rule: Rule, guards: Sequence[RuleKey]) -> None:
        """Install a rule with its own action, in place of its cover if it has one.

        It is recorded first, so that a rule that arrives meanwhile takes it into account.
        """
        placement, before = self.placement, self.placement.covers.get(rule.key)
        entry = Rule(*rule.key, rule.action)
        placement.place(entry, guards)
        try:
            if before:
                has_counter = self.tcam.tables.schema.tables[rule.table].has_counter
                await self.write(Change(Op.MODIFY, entry, Counts() if has_counter else None))
            else:
                await self.write(Change(Op.INSERT, entry))
        except RpcError:
            placement.drop(rule.key)
            if before:
                placement.covers[rule.key] = before
            raise
        self.promotions += 1

    async def put_cover(self, rule: Rule) -> None:
        """Install a cover: the rule's match, with the action that sends packets to software."""
        assert self.cover is not None
        entry = self.placement.covers[rule.key] = Rule(*rule.key, self.cover)
        try:
            await self.write(Change(Op.INSERT, entry))
        except RpcError:
            self.placement.drop(rule.key)
            raise

    async def remove(self, rule: Rule, *, free: bool = False) -> None:
        """Delete an entry that nothing relies on. With `free` it costs nothing, like an expiry."""
        if not free:
            await self.write(Change(Op.DELETE, rule))
        else:
            await self.tcam.discard(rule)
        if rule.key in self.placement.real:
            self.demotions += 1
        self.placement.drop(rule.key)

    async def write(self, change: Change) -> None:
        """Put one change through the write queue, and raise if it fails."""
        [error] = await self.tcam.submit([change])
        if error:
            raise error

    async def total_usage(self, rules: Sequence[LogicalRule]) -> list[RuleUsage]:
        """Return each rule's counts and last hit, over both layers together."""
        async with self._reading:
            both = [held for held in rules if self._is_counting(held)]
            entries = [self._counting[held.rule.key] for held in both]
            try:
                found = await self._target.usage(entries) if entries else []
            except RpcError as error:
                self.tcam.reconciler.report(error)
                raise
        ours = {}
        for held, entry, usage in zip(both, entries, found, strict=True):
            if usage is None:
                self.tcam.reconciler.lost(entry)
                held.entry.last_hit = self._time()  # its last hit is lost with it
            ours[held] = usage
        return [self._summed(held, ours.get(held)) for held in rules]

    async def measure(self, rules: Sequence[LogicalRule]) -> None:
        """Read these rules' counters, and update their scores and rates."""
        usages, now = await self.total_usage(rules), self._time()
        for held, usage in zip(rules, usages, strict=True):
            held.measure(usage.counts, now)

    async def apply(self, changes: Sequence[Change]) -> Sequence[RpcError | None]:
        """Pass changes to the target, adding a deleted entry's counts to its software entry."""
        async with self._reading:
            going = [r for op, r, *_ in changes if op is Op.DELETE and r.key in self._counting]
            usages = await self._target.usage(going) if going else []
            results = await self._target.apply(changes)
            last = {rule.key: usage for rule, usage in zip(going, usages, strict=True)}
            for (op, rule, *_), error in zip(changes, results, strict=True):
                is_gone = op is Op.DELETE and (not error or error.code is Code.NOT_FOUND)
                if not is_gone:
                    if not error and rule.key in self.placement.real:
                        self._counting[rule.key] = rule
                elif self._counting.pop(rule.key, None) and (held := self._held.get(rule.key)):
                    entry = held.entry
                    (entry.packets, entry.bytes), entry.last_hit = self._summed(
                        held, last[rule.key]
                    )
        return results

    async def usage(self, rules: Sequence[Rule]) -> Sequence[RuleUsage | None]:
        return await self._target.usage(rules)

    def _summed(self, held: LogicalRule, hardware: RuleUsage | None) -> RuleUsage:
        """Combine a rule's usage in software with its usage in the TCAM.

        An entry that was never hit gives the time of its insert, which is no hit of the rule's. But
        without a counter, the two cannot be told apart.
        """
        has_counter, software = (
            self.tcam.tables.schema.tables[held.rule.table].has_counter,
            held.entry,
        )
        if hardware is None or (has_counter and not hardware.counts.packets):
            hardware = RuleUsage(Counts(), -math.inf)
        (packets, octets), last_hit = hardware
        total = Counts(software.packets + packets, software.bytes + octets)
        return RuleUsage(total, max(software.last_hit, last_hit))

    def _is_counting(self, held: LogicalRule) -> bool:
        return held.rule.key in self._counting and self._held.get(held.rule.key) is held
