"""The ordered-write delay model: one write at a time, each landing when its time is up.

The model keeps an absolute timeline. A write starts when the one before it ends on that timeline,
not when the emulator got round to it, so timer error and the target's own overhead make single
writes late (which is measured) but never add up. Whatever is due together goes to the target
together.
"""

import asyncio
import math
from collections import deque
from collections.abc import Awaitable, Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from random import Random
from typing import Any, TypeAlias

from tcamlab.agent.hardware.bus import Bus
from tcamlab.agent.hardware.journal import UpdateTiming
from tcamlab.agent.hardware.reconciler import Reconciler
from tcamlab.agent.hardware.store import Idle, Notes, Results, Step
from tcamlab.agent.hardware.tables import Tables, only_counts, undoing
from tcamlab.agent.hardware.trailing import TrailingDataPlane
from tcamlab.agent.targets.target import RuleUsage, TableTarget
from tcamlab.core.clock.delay import sleep_until
from tcamlab.core.clock.lag import LagMeter
from tcamlab.core.clock.tasks import Tasks
from tcamlab.core.errors import Code, RpcError
from tcamlab.core.model.cost import SwitchModel, memories
from tcamlab.core.model.profile import Profile, Variation
from tcamlab.core.rules import Change, Counts, Op, Rule, RuleKey

_MAX_WAITING = 1 << 20
"""The most updates that may wait under a profile that sets no limit."""

_INSERT, _DELETE = Op.INSERT, Op.DELETE  # looking up an enum's member is slow
_MAX_BATCH = 1000
_BEHIND_S = 0.002
_REWRITTEN = RpcError(Code.ABORTED, "the entry was written again as it left")


@dataclass(slots=True)
class _Write:
    """One Write request in the queue, with the results of its steps so far."""

    steps: Sequence[Step]
    arrived: float
    results: Results
    unfinished: int
    done: asyncio.Future[Results]
    notes: Notes | None
    has_begun: bool = False


_Job: TypeAlias = tuple[_Write, int, Step]
"""A step, with its Write and its place there. These are plain tuples because they are so many."""
_Due: TypeAlias = tuple[_Job, Change, Rule | None, float]
"""A change whose time is up, on its way to the target; the entry it replaced; and that time."""


class WriteQueue:
    """A `Store` that applies updates one at a time, each after its modelled cost."""

    def __init__(
        self,
        tables: Tables,
        tcam_tables: Collection[str],
        target: TableTarget,
        profile: Profile,
        bus: Bus,
        rng: Random,
    ) -> None:
        self.tables = tables
        declared = tables.schema.tables.values()
        widths = {table.name: table.key_bits for table in declared}
        self.costs = SwitchModel(profile, memories(declared, tcam_tables), widths)
        self.model = self.costs.tcam
        self._has_tcam = "tcam" in self.costs.memories.values()
        self.settled = asyncio.Lock()
        self.on_change: Callable[[Change], None] = lambda change: None
        self._lag = LagMeter()
        self._target, self._trailing = target, None
        if profile.data_plane.trails:
            target = self._trailing = TrailingDataPlane(
                target, tables.empty_copy(), profile.data_plane, rng, self._lag
            )
        self.reconciler = Reconciler(target, self.tables)
        self._profile = profile
        self._has_noise = bool(profile.bus.transfer_ms or profile.variation != Variation())
        self._bus = bus
        self._rng = rng
        self._loop = asyncio.get_running_loop()
        self._tasks = Tasks()
        self._writes: deque[_Write] = deque()
        self._working = False
        self._last_done: asyncio.Future[Results] | None = None
        self._free_at = self._landed_at = -math.inf
        self._due: dict[RuleKey, _Due] = {}
        self._is_making_room = False
        self._waiting = self._applied = self._refused = self._peak = 0

    def submit(
        self, steps: Sequence[Step], arrived: float | None = None, notes: Notes | None = None
    ) -> asyncio.Future[Results]:
        done: asyncio.Future[Results] = self._loop.create_future()
        if not steps or self._waiting >= (self._profile.tcam.write_queue or _MAX_WAITING):
            self._refused += len(steps)
            full = RpcError(Code.RESOURCE_EXHAUSTED, "the write queue is full")
            done.set_result([full] * len(steps))
            return done
        arrived = self._loop.time() if arrived is None else arrived
        self._writes.append(_Write(steps, arrived, [None] * len(steps), len(steps), done, notes))
        self._waiting += len(steps)
        self._last_done = done
        if not self._working:
            self._working = True
            self._tasks.spawn(self._work())
        return done

    async def drained(self) -> None:
        if self._last_done is not None and not self._last_done.done():
            await asyncio.wait([self._last_done])
        async with self.settled:  # regrouping may end an earlier Write after a later one
            pass

    async def usage(self, rules: Sequence[Rule]) -> list[RuleUsage]:
        async with self.reconciler.lock:
            return await self.reconciler.usage(rules)

    async def set_counts(self, rule: Rule, counts: Counts) -> None:
        await self._hurry([rule])
        async with self.reconciler.lock:
            self.tables.resolve(Change(Op.MODIFY, rule))
            [error] = await self._target.apply([only_counts(rule, counts)])
        if error:
            raise error

    async def expire(self, idle: Idle) -> list[tuple[Rule, RuleUsage]]:
        async with self.reconciler.lock:
            found = await idle.still(self.tables, self.reconciler.usage)
            results = await self._discard([rule for rule, _ in found])
        return [each for each, error in zip(found, results, strict=True) if not error]

    async def discard(self, rule: Rule) -> None:
        """Remove a rule out of turn and at no cost, if it is there."""
        async with self.reconciler.lock:
            present = self.tables.find(rule)
            if present and (error := (await self._discard([present]))[0]):
                raise error

    def adopt(self, rules: Sequence[Rule]) -> None:
        for rule in rules:
            change = Change(Op.MODIFY if rule.is_default else Op.INSERT, rule)
            self._record(change)
            if self._trailing:
                self._trailing.tables.apply(change)
            self.on_change(change)

    def holds(self, rule: Rule) -> bool:
        """True if the rule takes an entry of the TCAM."""
        return self.costs.in_tcam(rule)

    def poll(self, entries: int) -> tuple[float, float]:
        """Charge for a read of `entries` counters, and return its start and end times.

        The switch's CPU does one thing at a time, so a poll pushes back the waiting writes.
        """
        now = self._loop.time()
        cost = entries * self._profile.tcam.poll_ms_per_entry / 1000
        if not cost:
            return now, now
        end = self._occupy(now, cost)
        return end - cost, end

    def stats(self) -> Mapping[str, Any]:
        costs, trailing = self.costs, self._trailing
        sizes = [self.model.capacity(name) for name, m in costs.memories.items() if m == "tcam"]
        return {
            "entries": self._reported_entries(),
            "peak_entries": max(self._peak, self._reported_entries()),
            "capacity": min(filter(None, sizes), default=None),
            "tables": {
                name: {"model": memory, "entries": costs.counts[name]}
                for name, memory in costs.memories.items()
            },
            "writes_waiting": self._waiting,
            "writes_applied": self._applied,
            "writes_refused": self._refused,
            "writes_trailing": trailing.waiting if trailing else 0,
            "target_errors": (trailing or self).reconciler.errors,
            "write_lag": self._lag.summary(),
        }

    async def close(self) -> None:
        await self._tasks.close()
        await self.reconciler.close()
        if self._trailing:
            await self._trailing.close()

    async def _work(self) -> None:
        try:
            while self._writes:
                async with self.settled:
                    writes = self._take()
                    try:
                        await self._carry_out(self._in_order(writes))
                    finally:
                        for write in writes:
                            _abandon(write)
        finally:
            self._working = False
            while self._writes:
                _abandon(self._writes.popleft())

    def _take(self) -> list[_Write]:
        """Dequeue the next Write, or all that wait if the firmware regroups or we are behind."""
        writes = [self._writes.popleft()]
        # A target that answers more slowly than Writes come can catch up only on several at once.
        is_behind = self._loop.time() - max(self._landed_at, writes[0].arrived) > _BEHIND_S
        while (self._profile.tcam.first_group or is_behind) and self._writes:
            writes.append(self._writes.popleft())
        return writes

    def _in_order(self, writes: list[_Write]) -> list[_Job]:
        """Return the Writes' updates, in the order that the firmware would carry them out."""
        jobs = [(write, place, step) for write in writes for place, step in enumerate(write.steps)]
        if not (first_group := self._profile.tcam.first_group):
            return jobs
        # Idle firmware starts on the first few rules of a burst; by then, the rest all wait.
        cut = first_group if writes[0].arrived >= self._free_at else 0
        return [*_regrouped(jobs[:cut]), *_regrouped(jobs[cut:])]

    async def _carry_out(self, jobs: list[_Job]) -> None:
        now = self._loop.time()
        for job in jobs:
            write, place, step = job
            if not write.has_begun:
                write.has_begun = True
                self._occupy(write.arrived, self._profile.write.request_ms / 1000)
            try:
                if not isinstance(step, Change):
                    note = await self._run_other_step(step, write.arrived)
                    if write.notes:
                        write.notes[place] = note
                    self._finish(job, None)
                    continue
                key = step.rule.key
                if key in self._due or (self._is_making_room and self._needs_freed_room(step)):
                    await self._flush()  # its validity depends on the changes that are due
                change = self._resolve(step)
                start = self._free_at if self._free_at > write.arrived else write.arrived
                at = self._schedule(change, start)
                if write.notes:
                    moved = self.model.displaced(change.rule) if change.op is _INSERT else 0
                    write.notes[place] = UpdateTiming(
                        change, start, self._free_at - start, moved, at
                    )
                is_early = at > now and at > (now := self._loop.time())
                if is_early or len(self._due) >= _MAX_BATCH:
                    await self._flush()
                    await sleep_until(at)
                    change = self._resolve(step)  # meanwhile, an entry may have failed or expired
                self._is_making_room |= change.op is _DELETE
                self._due[key] = job, change, self._record(change), at
            except RpcError as error:
                self._finish(job, error)
        await self._flush()

    async def _run_other_step(
        self, step: RpcError | Callable[[], Awaitable[None]], arrived: float
    ) -> UpdateTiming:
        """Carry out a step that is not a table change, or raise it if it is a refusal."""
        if isinstance(step, RpcError):
            raise step
        await self._flush()
        cost = self._profile.write.other_ms / 1000
        await sleep_until(end := self._occupy(arrived, cost))
        info = self.tables.schema.p4info
        if info.action_profiles or info.direct_meters:  # then it may depend on an entry
            await self._hurry(None)
        await step()
        return UpdateTiming(None, end - cost, cost, 0, end)

    async def _hurry(self, rules: Sequence[Rule] | None) -> None:
        if self._trailing:
            await self._trailing.hurry(rules)

    def _occupy(self, arrived: float, seconds: float) -> float:
        """Reserve the next `seconds` of the switch's timeline, and return when they end."""
        self._free_at = max(arrived, self._free_at) + seconds
        return self._free_at

    def _needs_freed_room(self, change: Change) -> bool:
        """True if this is an insert that may fit only once the pending deletes have worked."""
        return change.op is _INSERT and self.model.room(change.rule.table) <= len(self._due)

    def _resolve(self, change: Change) -> Change:
        change = self.tables.resolve(change)
        if (
            change.op is _INSERT
            and self.model.room(change.rule.table) < 1
            and self.holds(change.rule)
        ):
            message = f"the TCAM is full at {self.model.occupancy} entries"
            raise RpcError(Code.RESOURCE_EXHAUSTED, message)
        return change

    def _schedule(self, change: Change, start: float) -> float:
        """Put a change on the timeline, and return when it reaches the data plane."""
        self._free_at = lands = start + self.costs.cost(change.op, change.rule)
        if self._has_noise and self.holds(change.rule):
            if self._profile.bus.transfer_ms:
                self._bus.send_down(min(start, self._loop.time()))
            # A hiccup holds up this write, and those behind it catch up. So single gaps vary
            # as widely as Mazu measured, while a burst still takes what the costs add up to.
            variation = self._profile.variation
            if variation.spread:
                lands = start + (lands - start) * variation.factor(self._rng)
            if variation.hiccup_chance and self._rng.random() < variation.hiccup_chance:
                lands += self._rng.uniform(0, 2 * variation.hiccup_ms / 1000)
        if lands > self._landed_at:
            self._landed_at = lands
        return self._landed_at

    def _reported_entries(self) -> int:
        """Return the TCAM's occupancy, or if no table is in the TCAM, the count of all entries."""
        return self.model.occupancy if self._has_tcam else self.costs.entries

    def _record(self, change: Change) -> Rule | None:
        if change.op is _DELETE:
            self._peak = max(self._peak, self._reported_entries())
        self.costs.apply(change.op, change.rule)
        return self.tables.apply(change)

    async def _discard(self, rules: Sequence[Rule]) -> Results:
        """Delete rules out of turn. The caller holds the reconciler's lock.

        A rule stays in our tables until the target has deleted it.
        """
        changes = [Change(Op.DELETE, rule) for rule in rules]
        results = await self.reconciler.apply(changes) if changes else []
        for change, error in zip(changes, results, strict=True):
            # A Write may have changed it meanwhile. That reaches the target next, and decides.
            if not error and self.tables.find(change.rule) is change.rule:
                self._record(change)
                self.on_change(change)
            elif not error:
                self.reconciler.doubt(change.rule)
        await self.reconciler.reconcile()
        await self._hurry(rules)
        return [
            error or (_REWRITTEN if self.tables.find(change.rule) else None)
            for change, error in zip(changes, results, strict=True)
        ]

    async def _flush(self) -> None:
        """Send the changes that are due to the target, undo any that fail, and finish them all."""
        if not self._due:
            return
        due, self._due, self._is_making_room = list(self._due.values()), {}, False
        async with self.reconciler.lock:
            results = await self.reconciler.apply([change for _, change, _, _ in due])
            now = self._loop.time()
            for (_, change, was, _), error in (
                zip(due, results, strict=True) if any(results) else ()
            ):
                if error:
                    self._record(undoing(change, was))
            await self.reconciler.reconcile()
        times: dict[float, int] = {}
        for (job, change, _, at), error in zip(due, results, strict=True):
            if not error:
                if not change.rule.is_default:
                    times[at] = times.get(at, 0) + 1
                self.on_change(change)
                if self._trailing and (notes := job[0].notes) and (note := notes[job[1]]):
                    notes[job[1]] = note._replace(
                        landed=self._trailing.lands_at(change.rule) or now
                    )
            self._finish(job, error)
        for at, count in times.items():
            self._lag.record(now - at, count)

    def _finish(self, job: _Job, error: RpcError | None) -> None:
        write, place, _ = job
        write.results[place] = error
        write.unfinished -= 1
        self._waiting -= 1
        if error is None:
            self._applied += 1
        else:
            self._refused += 1
        if not write.unfinished and not write.done.done():
            write.done.set_result(write.results)


def _regrouped(jobs: list[_Job]) -> Iterator[_Job]:
    """Sort each run of inserts by rising priority, as `bcm-1.0`'s firmware does (Mazu, 3.3.1)."""

    def priority(job: _Job) -> int | None:
        _, _, step = job
        return step.rule.priority if isinstance(step, Change) and step.op is Op.INSERT else None

    for _, run in groupby(jobs, key=lambda job: priority(job) is None):
        yield from sorted(run, key=lambda job: priority(job) or 0)


def _abandon(write: _Write) -> None:
    """Fail every step of a Write with ABORTED, unless it has been answered."""
    if not write.done.done():
        stopped = RpcError(Code.ABORTED, "the switch stopped during the write")
        write.done.set_result([stopped] * len(write.steps))
