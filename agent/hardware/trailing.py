"""A data plane that trails the switch's acknowledgements. P4Runtime forbids it; hardware has it."""

import asyncio
import heapq
import math
from collections import deque
from collections.abc import Iterable, Sequence
from itertools import count
from random import Random

from tcamlab.agent.hardware.reconciler import Reconciler
from tcamlab.agent.hardware.tables import Tables
from tcamlab.agent.targets.target import RuleUsage, TableTarget
from tcamlab.core.clock.lag import LagMeter
from tcamlab.core.clock.tasks import Tasks
from tcamlab.core.errors import RpcError
from tcamlab.core.model.profile import DataPlane
from tcamlab.core.rules import Change, Op, Rule, RuleKey


class TrailingDataPlane:
    """A `TableTarget` that accepts changes at once, and gives them to the real target later.

    The changes to one entry always keep their order.
    """

    def __init__(
        self, target: TableTarget, tables: Tables, profile: DataPlane, rng: Random, lag: LagMeter
    ) -> None:
        """Wrap `target`. `tables` is an empty copy for its own use, to hold what has landed."""
        self.reconciler = Reconciler(target, tables)
        self.tables = tables
        self._profile = profile
        self._rng = rng
        self._lag = lag
        self._loop = asyncio.get_running_loop()
        self._tasks = Tasks()
        self._chains: dict[RuleKey, deque[tuple[float, Change]]] = {}
        self._heap: list[tuple[float, int, RuleKey]] = []
        self._order = count()
        self._last = -math.inf
        self._alarm: asyncio.TimerHandle | None = None

    @property
    def waiting(self) -> int:
        """The number of changes that have yet to land."""
        return sum(map(len, self._chains.values()))

    def lands_at(self, rule: Rule) -> float | None:
        """Return when the last pending change to this entry will land, or None if none waits."""
        chain = self._chains.get(rule.key)
        return chain[-1][0] if chain else None

    async def apply(self, changes: Sequence[Change]) -> Sequence[RpcError | None]:
        profile, now = self._profile, self._loop.time()
        for change in changes:
            at = now + self._rng.uniform(0, profile.lag_ms / 1000)
            if profile.order == "kept" or profile.per_rule_ms:
                turn = max(self._last, at if profile.order == "kept" else now)
                self._last = turn + profile.per_rule_ms / 1000
                at = self._last if profile.order == "kept" else self._last + at - now
            at = max(at, self.lands_at(change.rule) or at)
            self._chains.setdefault(change.rule.key, deque()).append((at, change))
            heapq.heappush(self._heap, (at, next(self._order), change.rule.key))
        self._arm()
        return [None] * len(changes)

    async def usage(self, rules: Sequence[Rule]) -> Sequence[RuleUsage | None]:
        """Return each rule's usage. An entry with a pending change reads as hit just now."""
        async with self.reconciler.lock:
            found = await self.reconciler.usage(rules)
        return [
            RuleUsage(each.counts, self._loop.time()) if rule.key in self._chains else each
            for rule, each in zip(rules, found, strict=True)
        ]

    async def hurry(self, rules: Iterable[Rule] | None = None) -> None:
        """Land the pending changes to these entries now, or with None, all pending changes."""
        async with self.reconciler.lock:
            keys = list(self._chains) if rules is None else [rule.key for rule in rules]
            await self._apply_to_target(
                [change for key in keys for _, change in self._chains.pop(key, ())]
            )

    async def close(self) -> None:
        if self._alarm:
            self._alarm.cancel()
        self._heap.clear()
        await self._tasks.close()
        await self.reconciler.close()

    def _arm(self) -> None:
        if self._alarm:
            self._alarm.cancel()
        if self._heap:
            due = self._heap[0][0]
            self._alarm = self._loop.call_at(due, lambda: self._tasks.spawn(self._land(due)))

    async def _land(self, reached: float) -> None:
        async with self.reconciler.lock:
            now, due = max(self._loop.time(), reached), []
            while self._heap and self._heap[0][0] <= now:
                at, _, key = heapq.heappop(self._heap)
                if (chain := self._chains.get(key)) and chain[0][0] == at:  # or it was hurried
                    due.append(chain.popleft()[1])
                    self._lag.record(now - at)
                    if not chain:
                        del self._chains[key]
            self._arm()
            await self._apply_to_target(due)

    async def _apply_to_target(self, changes: Sequence[Change]) -> None:
        """Apply changes to the target, in batches of distinct entries.

        It is too late to refuse one, so the reconciler retries whatever fails.
        """
        batch: dict[RuleKey, Change] = {}
        for change in changes:
            if change.rule.key in batch:
                await self.reconciler.apply(list(batch.values()))
                batch = {}
            batch[change.rule.key] = change
            if self.tables.find(change.rule) or change.op is not Op.DELETE:
                self.tables.apply(change)
        if batch:
            await self.reconciler.apply(list(batch.values()))
            await self.reconciler.reconcile()
