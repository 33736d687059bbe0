"""One logical table over both layers (ShadowSwitch, section 2).

Every rule is always in software. A write touches the TCAM only where the TCAM would otherwise
forward wrongly, and is acknowledged once it would not.
"""

import asyncio
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import AsyncExitStack, suppress
from typing import Any

from tcamlab.agent.engine.table import Entry
from tcamlab.agent.hardware.journal import UpdateTiming
from tcamlab.agent.hardware.store import Idle, Notes, Results, Step
from tcamlab.agent.hardware.tables import Tables, only_counts
from tcamlab.agent.hardware.write_queue import WriteQueue
from tcamlab.agent.shadow.caching import CachedTables
from tcamlab.agent.shadow.promoter import Promoter
from tcamlab.agent.shadow.software import SoftwareLayer
from tcamlab.agent.shadow.tcam_layer import LogicalRule, TcamLayer
from tcamlab.agent.targets.target import RuleUsage, Target
from tcamlab.core.clock.delay import sleep_until
from tcamlab.core.clock.tasks import Tasks
from tcamlab.core.errors import Code, RpcError
from tcamlab.core.model.profile import Profile
from tcamlab.core.p4runtime.pipeline import Pipeline
from tcamlab.core.rules import Change, Counts, Op, Rule, RuleKey

_MAX_WAITING = 1 << 20
_LOOK_AHEAD = 64


class ShadowStore:
    """A `Store` that keeps every rule in software, and caches some in the TCAM.

    Tables that are not cached are written to both layers.
    """

    def __init__(
        self,
        pipeline: Pipeline,
        caching: CachedTables,
        software: SoftwareLayer,
        target: Target,
        new_queue: Callable[[TcamLayer], WriteQueue],
        profile: Profile,
    ) -> None:
        self.tables = Tables(pipeline, pipeline.schema.tables)
        self.settled = asyncio.Lock()
        self.on_change: Callable[[Change], None] = lambda change: None
        self.software = software
        self._cached = caching.tables
        self._initial = pipeline.initial_rules
        self._held: dict[RuleKey, LogicalRule] = {}
        self._by_entry: dict[Entry, LogicalRule] = {}
        self._hardware = TcamLayer(target, new_queue, caching, self._held)
        self._placement = self._hardware.placement
        self._model = self._hardware.tcam.model
        self._limits, self._write_costs = profile.software, profile.write
        self._promoter = Promoter(self._hardware, self._held, self.tables)
        self._loop = asyncio.get_running_loop()
        self._tasks = Tasks()
        self._holding = AsyncExitStack()
        self._holds_tcam_lock = False
        self._write_progress: tuple[Sequence[Step], int] = (), 0
        self._free_at = -math.inf
        self._waiting = self._applied = self._refused = self._direct = 0
        self._engine = software.target.loaded
        software.on_hit = self._hit
        self._tasks.spawn(self._promoter.run())

    def submit(
        self, steps: Sequence[Step], arrived: float | None = None, notes: Notes | None = None
    ) -> asyncio.Future[Results]:
        if self._waiting >= _MAX_WAITING:
            steps = [RpcError(Code.RESOURCE_EXHAUSTED, "the write queue is full")] * len(steps)
        self._waiting += len(steps)
        return self._tasks.spawn(
            self._write(steps, self._loop.time() if arrived is None else arrived, notes)
        )

    async def drained(self) -> None:
        await asyncio.sleep(0)  # a Write that was just submitted joins the line first
        async with self.settled:
            pass

    async def usage(self, rules: Sequence[Rule]) -> list[RuleUsage]:
        cached = [self._held[rule.key] for rule in rules if self._is_held(rule)]
        others = [rule for rule in rules if rule.table not in self._cached]
        keys = [held.rule.key for held in cached]
        found = dict(zip(others, await self._hardware.tcam.usage(others), strict=True))
        totals = dict(zip(keys, await self._hardware.total_usage(cached), strict=True))
        gone = RuleUsage(Counts(), self._loop.time())
        return [
            found.get(rule)
            or (self.software.target.usage_now(rule) if rule.is_default else None)
            or totals.get(rule.key, gone)
            for rule in rules
        ]

    async def set_counts(self, rule: Rule, counts: Counts) -> None:
        self.tables.resolve(Change(Op.MODIFY, rule))
        if rule.table not in self._cached:
            await self._hardware.tcam.set_counts(rule, counts)
        elif rule.is_default:
            self.software.target.apply_now(only_counts(rule, counts))
        else:
            held = self._held[rule.key]
            [usage] = await self._hardware.total_usage([held])
            held.entry.packets += counts.packets - usage.counts.packets
            held.entry.bytes += counts.bytes - usage.counts.bytes
            held.counted = counts

    async def expire(self, idle: Idle) -> list[tuple[Rule, RuleUsage]]:
        gone = []
        for found in idle.found:
            with suppress(RpcError):  # the reconciler has reported it, and the timer will try again
                gone += await self._expire(Idle([found], idle.read_at))
        return gone

    def adopt(self, rules: Sequence[Rule]) -> None:
        own = {rule.key for rule in self._initial}
        if any(rule != self.tables.find(rule) and rule.key not in own for rule in rules):
            message = "--shadow cannot take over a switch that has entries: clear its tables"
            raise RpcError(Code.FAILED_PRECONDITION, message)
        self._hardware.tcam.adopt(self._initial)
        for rule in self._initial:
            self.tables.apply(Change(Op.INSERT, rule))

    def poll(self, entries: int) -> tuple[float, float]:
        return self._hardware.tcam.poll(min(entries, len(self._placement.real)))

    def stats(self) -> Mapping[str, Any]:
        return {
            **self._hardware.tcam.stats(),
            "writes_waiting": self._waiting,
            "writes_applied": self._applied,
            "writes_refused": self._refused,
            "shadow": {
                "rules": len(self._held),
                "in_tcam": len(self._placement.real),
                "covers": len(self._placement.covers),
                "software_packets": self.software.packets,
                "promotions": self._hardware.promotions,
                "demotions": self._hardware.demotions,
                "direct_installs": self._direct,
            },
        }

    def places(self) -> Mapping[str, Any]:
        """Return the TCAM's entries and covers, each as table, priority, value, mask and ranges."""
        kinds = {"tcam": self._placement.real, "cover": self._placement.covers}
        listed = {
            kind: [
                [table, priority, f"{match.value:x}", f"{match.mask:x}", match.ranges]
                for table, match, priority in keys
            ]
            for kind, keys in kinds.items()
        }
        return {"tables": self._cached, **listed}

    async def close(self) -> None:
        self.software.close()
        await self._tasks.close()
        await self._hardware.tcam.close()

    async def _expire(self, idle: Idle) -> list[tuple[Rule, RuleUsage]]:
        [(rule, _)] = idle.found
        is_cached = rule.table in self._cached
        async with AsyncExitStack() as stack:
            is_locked = not is_cached or rule.key in self._placement.real
            if is_locked:
                await stack.enter_async_context(self._hardware.lock)
            found = await idle.still(self.tables, self.usage)
            is_in_tcam = not is_cached or rule.key in self._placement.real
            if not found or (is_in_tcam and not is_locked):
                return []
            if is_in_tcam:
                await (self._take_out if is_cached else self._hardware.remove)(rule, free=True)
            if self.tables.find(rule) is not rule:
                return []
            self._commit(Change(Op.DELETE, rule))
            return found

    def _is_held(self, rule: Rule) -> bool:
        return not rule.is_default and rule.key in self._held

    def _hit(self, entry: Entry) -> None:
        self._promoter.warm[self._by_entry[entry]] = None
        self._promoter.wanted.set()

    async def _write(self, steps: Sequence[Step], arrived: float, notes: Notes | None) -> Results:
        results: Results = []
        try:
            async with self.settled, self._holding:
                self._holds_tcam_lock = False
                self._free_at = max(self._free_at, arrived) + self._write_costs.request_ms / 1000
                for place, step in enumerate(steps, 1):
                    self._write_progress = steps, place
                    cost_ms = (
                        self._write_costs.other_ms if callable(step) else self._limits.write_ms
                    )
                    start = max(self._free_at, self._loop.time())
                    self._free_at += cost_ms / 1000
                    await sleep_until(self._free_at)
                    results.append(await self._attempt(step))
                    self._waiting -= 1
                    if notes and not results[-1]:
                        notes[place - 1] = self._note(step, start)
        except asyncio.CancelledError:
            return [RpcError(Code.ABORTED, "the switch stopped during the write")] * len(steps)
        return results

    def _note(self, step: Step, start: float) -> UpdateTiming:
        now = self._loop.time()
        if not isinstance(step, Change):
            return UpdateTiming(None, start, now - start, 0, now)
        change = step._replace(rule=self.tables.find(step.rule) or step.rule)
        return UpdateTiming(change, start, now - start, 0, now)

    async def _attempt(self, step: Step) -> RpcError | None:
        try:
            if isinstance(step, RpcError):
                raise step
            await (self._change(step) if isinstance(step, Change) else step())
        except RpcError as error:
            self._refused += 1
            return error
        self._applied += 1
        return None

    async def _change(self, given: Change) -> None:
        op, rule, counts, _ = change = self.tables.resolve(given)
        if op is Op.INSERT and len(self._held) >= self._limits.entries:
            message = f"the software layer is full at {len(self._held)} rules"
            raise RpcError(Code.RESOURCE_EXHAUSTED, message)
        if self._touches_tcam(change) and not self._holds_tcam_lock:
            # Kept until the Write ends, so that it waits for one background operation in all.
            await self._holding.enter_async_context(self._hardware.lock)
            self._holds_tcam_lock = True
            op, rule, counts, _ = change = self.tables.resolve(given)
        if rule.table not in self._cached:
            if (
                op is Op.INSERT
                and self._model.room(rule.table) < 1
                and self._hardware.tcam.holds(rule)
            ):
                await self._promoter.evict(self._promoter.coldest({})[:1])
            await self._hardware.write(change)
            self._commit(change)
        elif rule.is_default:
            self._commit(change)
        elif op is Op.INSERT:
            await self._insert(change)
        else:
            if self._touches_tcam(change):
                await (self._modify(rule) if op is Op.MODIFY else self._take_out(rule))
            self._commit(self.tables.resolve(given._replace(counts=None)))
            if counts is not None:
                await self.set_counts(rule, counts)

    def _touches_tcam(self, change: Change) -> bool:
        op, rule = change.op, change.rule
        if rule.table not in self._cached or rule.is_default:
            return rule.table not in self._cached
        if op is Op.INSERT:
            return bool(self._placement.exposed_by(rule))
        entry = self._placement.real.get(rule.key)
        return entry is not None and (op is Op.DELETE or entry.action != rule.action)

    async def _insert(self, change: Change) -> None:
        rule, placement = change.rule, self._placement
        exposed = placement.exposed_by(rule)
        if exposed and rule.key not in placement:
            leaving = placement.with_dependents(exposed)
            direct_s = self._model.cost(Op.INSERT, rule) * (1 + self._others_exposing(exposed))
            if not await self._should_evict(leaving, direct_s):
                await self._install_directly(change)
            if rule.key not in placement:
                await self._promoter.evict(placement.exposed_by(rule))
        for below in placement.exposed_by(rule):
            placement.rely(below.key, rule.key)
        if rule.key not in self._held:
            self._commit(change)

    def _others_exposing(self, entries: list[Rule]) -> int:
        """Count the inserts still to come in this Write that the same deletes would serve."""
        steps, place = self._write_progress
        return sum(
            isinstance(step, Change)
            and (step.op, step.rule.table) == (Op.INSERT, entries[0].table)
            and all(step.rule.rank > e.rank and step.rule.match.overlaps(e.match) for e in entries)
            for step in steps[place : place + _LOOK_AHEAD]
        )

    async def _install_directly(self, change: Change) -> None:
        """Put a new rule in the TCAM at once, or a cover for it if it lacks guards.

        It does nothing if there is no room, or if the rule lacks guards and there is no cover
        action.
        """
        rule, hardware = change.rule, self._hardware
        if hardware.room < 1:
            exposed = {each.key: None for each in self._placement.exposed_by(rule)}
            await self._promoter.evict(self._promoter.coldest(exposed)[:1])
        guards = self._placement.guarded_by(rule)
        if hardware.room < 1 or (guards is None and hardware.cover is None):
            return
        await (hardware.put_cover(rule) if guards is None else hardware.put_real(rule, guards))
        self._direct += 1

    async def _modify(self, rule: Rule) -> None:
        placement = self._placement
        leaving = placement.with_dependents([placement.real[rule.key]])
        if await self._should_evict(leaving, self._model.cost(Op.MODIFY, rule)):
            await self._promoter.evict(leaving)
        else:
            entry = Rule(*rule.key, rule.action)
            await self._hardware.write(Change(Op.MODIFY, entry))
            placement.place(entry, list(placement.guards[rule.key]))

    async def _take_out(self, rule: Rule, *, free: bool = False) -> None:
        """Remove a deleted rule's TCAM entry. What relied on it may stay, if otherwise guarded."""
        relying = self._placement.relying_on(rule.key)
        try:
            await self._promoter.evict(self._promoter.reguard(rule.key), free=free)
            await self._hardware.remove(rule, free=free)
        except RpcError:  # the rule stays, so they need it after all
            for each in relying:
                if each.key in self._placement.real:
                    self._placement.rely(each.key, rule.key)
            raise

    async def _should_evict(self, rules: list[Rule], other_way_s: float) -> bool:
        """True if evicting these beats `other_way_s`, and software can carry their traffic."""
        delete, occupancy = self._model.profile.delete, self._model.occupancy
        if sum(delete.seconds(occupancy - n) for n in range(len(rules))) >= other_way_s:
            return False
        going = [self._held[rule.key] for rule in rules]
        await self._hardware.measure(going)
        load = [*going, *(h for h in self._promoter.warm if h.rule.key not in self._placement.real)]
        packets, octets = sum(h.packets_per_s for h in load), sum(h.bytes_per_s for h in load)
        limits = self._limits
        return packets <= (limits.packets_per_s or math.inf) and octets <= (
            limits.bytes_per_s or math.inf
        )

    def _commit(self, change: Change) -> None:
        """Make a change in software. From here on it is the logical table's."""
        op, rule = change.op, change.rule
        self.tables.apply(change)
        self.software.target.apply_now(change)
        if rule.table in self._cached and not rule.is_default:
            if op is Op.INSERT:
                entry = self._engine.tables[rule.table].entries[rule.match, rule.priority]
                held = self._held[rule.key] = LogicalRule(rule, entry, self._loop.time())
                self._by_entry[entry], self._promoter.cold[held] = held, None
                self._placement.add_rule(rule)
            elif op is Op.MODIFY:
                self._held[rule.key].rule = rule
            else:
                held = self._held.pop(rule.key)
                del self._by_entry[held.entry]
                self._promoter.cold.pop(held, None)
                self._placement.remove_rule(rule)
            self._promoter.wanted.set()
        self.on_change(change)
