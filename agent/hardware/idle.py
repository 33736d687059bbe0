"""Idle timeouts, kept to the millisecond.

Nothing happens per packet. When a rule's deadline comes, the data plane is asked for its last hit,
and a rule that was hit meanwhile gets a new deadline.
"""

import asyncio
import heapq
import random
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from itertools import count

from tcamlab.agent.hardware.store import Idle, Store
from tcamlab.agent.targets.target import RuleUsage
from tcamlab.core.clock.tasks import Tasks
from tcamlab.core.errors import RpcError
from tcamlab.core.rules import Change, Op, Rule, RuleKey, expiry

_RETRY_S, _SLOWEST_RETRY_S = 0.01, 0.5
_RULES_PER_POLL, _MAX_POLLS = 100, 8
_SLACK_S = 1e-7  # below this, a remaining time is rounding


@dataclass(slots=True, eq=False)
class _Timer:
    """The idle timer of one rule."""

    rule: Rule
    inserted: float
    started: float
    """When the rule was last written or reported. Hits before then do not matter."""
    pause_s: float = _RETRY_S
    """The pause before the next try, if the target fails."""


class IdleTimers:
    """The idle timers of a switch's rules. They notify the controller, and expire rules."""

    def __init__(
        self,
        store: Store,
        notify: Callable[[list[tuple[Rule, RuleUsage]]], None],
        look_every_s: float,
    ) -> None:
        self._store = store
        self._look_every_s = look_every_s
        self._phase = random.random()
        """A random offset for this switch's polls, as a share of their period.

        Switches share the cores, and must not all poll at once. No modelled time depends on it.
        """
        self._notify = notify
        self._loop = asyncio.get_running_loop()
        self._tasks = Tasks()
        self._timers: dict[RuleKey, _Timer] = {}
        self._heap: list[tuple[float, int, _Timer]] = []
        self._order = count()
        self._alarm: asyncio.TimerHandle | None = None
        self._checking = False

    def track(self, change: Change) -> None:
        """Start, restart or stop a rule's timer after a change to the rule."""
        rule = change.rule
        if rule.is_default or not (self._timers or rule.idle_timeout_ns):
            return
        before = self._timers.pop(rule.key, None)
        if change.op is not Op.DELETE and rule.idle_timeout_ns:
            now = self._loop.time()
            timer = self._timers[rule.key] = _Timer(rule, before.inserted if before else now, now)
            self._schedule(timer, timer.started + rule.idle_timeout_ns / 1e9)
            self._arm()

    async def close(self) -> None:
        self._heap.clear()
        if self._alarm is not None:
            self._alarm.cancel()
        await self._tasks.close()

    def _is_live(self, timer: _Timer) -> bool:
        return self._timers.get(timer.rule.key) is timer

    def _schedule(self, timer: _Timer, deadline: float) -> None:
        if deadline > self._loop.time() + self._look_every_s:
            deadline = self._next_poll()
        if len(self._heap) > 2 * len(self._timers) + 1000:
            self._heap = sorted(item for item in self._heap if self._is_live(item[2]))
        heapq.heappush(self._heap, (deadline, next(self._order), timer))

    def _next_poll(self) -> float:
        """Return when to poll next: the latest of a few fixed moments that is soon enough.

        The moments are fixed so that many rules share one Read.
        """
        polls = min(_MAX_POLLS, 1 << (len(self._timers) // _RULES_PER_POLL).bit_length())
        latest = self._loop.time() + _SLACK_S + self._look_every_s
        return latest - (latest - self._phase * self._look_every_s) % (self._look_every_s / polls)

    def _arm(self) -> None:
        if self._checking or not self._heap:
            return
        deadline = self._heap[0][0]
        if self._alarm is not None:
            if self._alarm.when() <= deadline:
                return
            self._alarm.cancel()
        self._alarm = self._loop.call_at(deadline, self._on_alarm)

    def _on_alarm(self) -> None:
        self._alarm, self._checking = None, True
        self._tasks.spawn(self._check())

    async def _check(self) -> None:
        now = self._loop.time()
        due = []
        while self._heap and self._heap[0][0] <= now + _SLACK_S:
            timer = heapq.heappop(self._heap)[2]
            if self._is_live(timer):
                due.append(timer)
        try:
            if due:
                usages = await self._store.usage([timer.rule for timer in due])
                self._report(self._find_idle(due, usages, now), now)
        except RpcError:  # the store has reported it
            self._try_again(due)
        finally:
            self._checking = False
        self._arm()

    def _find_idle(
        self, due: list[_Timer], usages: list[RuleUsage], now: float
    ) -> dict[_Timer, RuleUsage]:
        """Give every timer its next deadline, and return those whose rules are idle."""
        idle = {}
        for timer, usage in zip(due, usages, strict=True):
            if not self._is_live(timer):
                continue
            timeout = timer.rule.idle_timeout_ns / 1e9
            deadline = max(usage.last_hit, timer.started) + timeout
            if deadline <= now + _SLACK_S:
                idle[timer] = usage
                if expiry.expires(timer.rule):
                    continue
                # P4Runtime keeps the entry, and tells the controller again a timeout later.
                timer.started, deadline = now, now + max(timeout, _RETRY_S)
            timer.pause_s = _RETRY_S
            self._schedule(timer, deadline)
        return idle

    def _report(self, idle: dict[_Timer, RuleUsage], read_at: float) -> None:
        if notices := [(t.rule, usage) for t, usage in idle.items() if not expiry.expires(t.rule)]:
            self._notify(notices)
        if leaving := {timer.rule.key: timer for timer in idle if expiry.expires(timer.rule)}:
            # In a task of its own: it may wait for a Write, and other timers must not.
            found = [(timer.rule, idle[timer]) for timer in leaving.values()]
            self._tasks.spawn(self._expire(leaving, Idle(found, read_at)))

    async def _expire(self, leaving: dict[RuleKey, _Timer], idle: Idle) -> None:
        with suppress(RpcError):
            gone, now = await self._store.expire(idle), self._loop.time()
            if gone:
                self._notify(
                    [(expiry.with_lifetime(r, now - leaving[r.key].inserted), u) for r, u in gone]
                )
        self._try_again(leaving.values())
        self._arm()

    def _try_again(self, timers: Iterable[_Timer]) -> None:
        for timer in filter(self._is_live, timers):
            self._schedule(timer, self._loop.time() + timer.pause_s)
            timer.pause_s = min(2 * timer.pause_s, _SLOWEST_RETRY_S)
