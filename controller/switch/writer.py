"""The last step of the write path: when each change is sent, and what its result means.

Writes are pipelined, a few at a time, so the switch never idles waiting for us. Whatever piles up
behind them goes out together in the next. gRPC does not keep concurrent calls in order, so two
changes to one match are never in flight at once, and an insert that needs a delete's room is not
sent before that delete.

A change in the *background* is one that no packet waits for. It is sent only when nothing else is
in flight, and few at a time, so a new flow never finds more than a moment's work ahead of it.

Where a switch acknowledges early, a change counts as made only once the profile's bound has passed.
Other Writes go out meanwhile, so only what depends on that change waits.
"""

import asyncio
import math
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Protocol, TypeAlias

from tcamlab.controller.switch.order import WriteOrder
from tcamlab.controller.switch.pacer import WritePacer
from tcamlab.controller.view.owners import Owned, with_owner
from tcamlab.core.clock.delay import sleep_until
from tcamlab.core.clock.tasks import Tasks
from tcamlab.core.errors import Code, RpcError, TcamlabError, WriteError
from tcamlab.core.model.profile import DataPlane
from tcamlab.core.p4runtime.client import Client
from tcamlab.core.rules import Change, Match, Op, Rule

Done: TypeAlias = Callable[[TcamlabError | None], None]
"""A callback for the end of an operation, which takes its error or None."""

WINDOW = 8
"""The most Writes in flight to one switch."""
_GATHER_S = 0.1
_MAX_PER_WRITE = 5_000
_BACKGROUND_WRITE_S = 0.002
_BACKGROUND_MAX_WAIT_S = 0.5
"""However busy the switch is, the background gets a Write this often."""


class TableLedger(Protocol):
    """The writer's view of the table copy, which records each change as if it had landed."""

    def room(self) -> float:
        """Return the number of entries that will be free once every change has landed."""

    def cost(self, change: Change) -> float:
        """Return the seconds that the switch is predicted to take for a change."""

    def restore(self, rule: Rule, before: Owned | None) -> None:
        """Undo a failed change: record that the switch holds `before` at this rule's key."""

    def settled(self, match: Match) -> None:
        """Record that no change to this match is on its way any more."""


@dataclass(slots=True, eq=False)
class _Pending:
    """A change that has been submitted, and whose result is not yet known."""

    change: Change
    owner: str
    before: Owned | None
    waiters: list[Done]
    is_background: bool
    sent: bool = False
    retried: bool = False
    expired: bool = False


class Writer:
    """Sends one switch's changes in pipelined Writes, and reports the result of each."""

    def __init__(
        self,
        client: Client,
        ledger: TableLedger,
        order: WriteOrder,
        pacer: WritePacer,
        data_plane: DataPlane,
        tasks: Tasks,
    ) -> None:
        self.writes = self.refused = self.waiting = 0
        self.updates = dict.fromkeys(Op, 0)
        self._client = client
        self._ledger = ledger
        self._order = order
        self._pacer = pacer
        self._data_plane = data_plane
        self._landed_by = 0.0
        self._tasks = tasks
        self._loop = asyncio.get_running_loop()
        self._chains: dict[Match, deque[_Pending]] = {}
        self._ready: list[_Pending] = []
        self._background: dict[_Pending, None] = {}
        self._background_at = 0.0
        self._background_timer: asyncio.TimerHandle | None = None
        self._unsent = dict.fromkeys(Op, 0)
        self._in_flight = 0
        self._flushing = False
        self._gathering_until = self._turn_at = 0.0

    @property
    def is_idle(self) -> bool:
        return not self._chains

    @property
    def is_busy(self) -> bool:
        """True if a Write is in flight, or an urgent change waits."""
        return bool(self._in_flight or self._ready)

    def is_pending(self, rule: Rule) -> bool:
        """True if a change to the rule with this key is waiting or in flight."""
        return any(each.change.rule.key == rule.key for each in self._chains.get(rule.match, ()))

    def submit(
        self, change: Change, owner: str, before: Owned | None, done: Done, *, background: bool
    ) -> None:
        """Queue a change behind any others to its match, and call `done` with its result.

        `before` is the entry to restore in the ledger if the change fails.
        """
        chain = self._chains.setdefault(change.rule.match, deque())
        chain.append(pending := _Pending(change, owner, before, [done], background))
        self.waiting += 1
        self._unsent[change.op] += 1
        if len(chain) == 1:
            self._make_ready(pending)
        elif not background:
            self._make_urgent(chain)

    def when_landed(self, rule: Rule, done: Done, *, background: bool) -> None:
        """Call `done` with the result of the last pending change to this rule, or now if none."""
        for pending in reversed(chain := self._chains.get(rule.match, ())):
            if pending.change.rule.key == rule.key:
                pending.waiters.append(done)
                self.waiting += 1
                self._make_urgent(() if background else chain)
                return
        done(None)

    def overtakes_expiry(self, rule: Rule) -> bool:
        """Note that the switch has expired a rule. True if a pending change overrides that."""
        chain = self._chains.get(rule.match, deque())
        changes = [each for each in chain if each.change.rule.key == rule.key]
        if len(changes) == 1 and changes[0].sent and changes[0].change.op is Op.INSERT:
            # A long Write is acknowledged after its first rules have come and gone.
            self._settle(changes[0], None)
            return self.is_pending(rule)
        if changes:
            changes[0].expired = changes[0].sent  # the Write's result will tell which came first
        return bool(changes)

    def abandon(self, error: RpcError) -> None:
        """Fail every pending change. The table is read afresh when the switch is back."""
        chains, self._chains, self._ready, self.waiting = self._chains, {}, [], 0
        self._unsent, self._background = dict.fromkeys(Op, 0), {}
        for match, chain in chains.items():
            for pending in reversed(chain):
                self._ledger.restore(pending.change.rule, pending.before)
            self._ledger.settled(match)
        for chain in chains.values():
            for pending in chain:
                for done in pending.waiters:
                    done(error)

    def _make_ready(self, pending: _Pending) -> None:
        if pending.is_background:
            if not self._background:
                self._background_at = self._loop.time()
            self._background[pending] = None
            self._schedule_background(self._loop.time())
        else:
            self._ready.append(pending)
            self._flush_soon()

    def _make_urgent(self, changes: Iterable[_Pending]) -> None:
        """Take these changes out of the background, because something urgent waits for them."""
        for pending in changes:
            pending.is_background = False
            if pending in self._background:
                del self._background[pending]
                self._make_ready(pending)

    def _schedule_background(self, when: float) -> None:
        if self._background and self._background_timer is None:
            when = max(when, self._pacer.background_until)
            self._background_timer = self._loop.call_at(when, self._flush_background)

    def _flush_background(self) -> None:
        """Send a few background changes, if nothing else is in the way or they are overdue.

        If it is not their turn, the end of the Write that is in the way schedules this again.
        """
        self._background_timer, now = None, self._loop.time()
        is_overdue = now - self._background_at > _BACKGROUND_MAX_WAIT_S and self._in_flight < WINDOW
        if not self._background or ((self._ready or self._in_flight) and not is_overdue):
            return
        batch, seconds = list[_Pending](), 0.0
        for pending in islice(self._background, _MAX_PER_WRITE):
            seconds += self._ledger.cost(pending.change)
            if batch and seconds > _BACKGROUND_WRITE_S:
                break
            batch.append(pending)
        for pending in batch:
            del self._background[pending]
        self._background_at = now
        self._pacer.take_turn()
        self._send(batch)

    def _flush_soon(self) -> None:
        """Schedule a flush for after the current batch, so that the batch makes one Write."""
        if self._flushing:
            self._pacer.join(self._turn_at)
        elif self._ready and self._in_flight < WINDOW:
            self._flushing = True
            held_until = max(self._pacer.planning_until, self._gathering_until)
            if held_until > self._loop.time():
                self._loop.call_at(held_until, self._flush_in_turn)
            else:
                self._flush_in_turn()

    def _flush_in_turn(self) -> None:
        if self._pacer.write_cost_s:
            self._turn_at = self._pacer.take_turn()
            self._loop.call_at(self._turn_at, self._flush)
        else:
            self._loop.call_soon(self._flush)

    def _flush(self) -> None:
        self._flushing = False
        # A call costs many times what an update does, so under strain let more gather for each.
        if (now := self._loop.time()) < self._pacer.strained_until:
            self._gathering_until = now + _GATHER_S
        while self._ready and self._in_flight < WINDOW:
            ready = self._changes_that_fit(self._ready)
            chosen = self._order([pending.change for pending in ready], self._in_flight)
            if not chosen:
                return
            self._send([ready[index] for index in chosen[:_MAX_PER_WRITE]])
            self._ready = [pending for pending in self._ready if not pending.sent]

    def _send(self, batch: list[_Pending]) -> None:
        for pending in batch:
            pending.sent = True
            self._unsent[pending.change.op] -= 1
        self._in_flight += 1
        self._tasks.spawn(self._write(batch))

    def _changes_that_fit(self, ready: list[_Pending]) -> list[_Pending]:
        """Return the ready changes, less the inserts whose room a delete has yet to make."""
        room = self._ledger.room() + self._unsent[Op.INSERT] - self._unsent[Op.DELETE]
        if room == math.inf or not self._unsent[Op.DELETE]:
            return ready
        if (short := sum(pending.change.op is Op.INSERT for pending in ready) - room) > 0:
            deletes = (each for each in self._background if each.change.op is Op.DELETE)
            for pending in list(islice(deletes, int(short))):
                del self._background[pending]
                ready.insert(0, pending)
        fitting = []
        for pending in ready:
            needs = (pending.change.op is Op.INSERT) - (pending.change.op is Op.DELETE)
            if needs <= max(room, 0):
                room -= needs
                fitting.append(pending)
        # A delete may itself wait behind one of those inserts. Then the switch has to decide.
        return (
            fitting if fitting or self._in_flight or self._loop.time() < self._landed_by else ready
        )

    async def _write(self, batch: list[_Pending]) -> None:
        request = self._client.write_request()
        results: list[TcamlabError | None] = [None] * len(batch)
        sent = []
        for index, pending in enumerate(batch):
            op, rule, *_ = pending.change
            try:
                self._client.add_change(request, Change(op, with_owner(rule, pending.owner)))
                sent.append(index)
                self.updates[op] += 1
            except TcamlabError as error:  # one malformed rule must not sink the others
                results[index] = error
        self.writes += 1
        try:
            await self._client.device.write(request)
        except RpcError as error:
            errors = error.results if isinstance(error, WriteError) else [error] * len(sent)
            for index, result in zip(sent, errors, strict=False):
                results[index] = result
        self._in_flight -= 1
        if self._data_plane.trails:
            self._send_more()
            await sleep_until(self._landing_deadline(len(sent)))
        for pending, outcome in zip(batch, results, strict=True):
            chain = self._chains.get(pending.change.rule.match)
            if chain and chain[0] is pending:
                self._settle(pending, outcome)
        self._send_more()

    def _landing_deadline(self, updates: int) -> float:
        """Return the time by which the data plane is sure to have the updates just acknowledged."""
        turn = max(self._landed_by, self._loop.time() + self._data_plane.lag_ms / 1000)
        self._landed_by = turn + updates * self._data_plane.per_rule_ms / 1000
        return self._landed_by

    def _send_more(self) -> None:
        self._flush_soon()
        self._schedule_background(self._loop.time())

    def _settle(self, pending: _Pending, error: TcamlabError | None) -> None:
        """Act on a change's result: retry it once as an insert or modify, or else finish it."""
        op, rule = pending.change.op, pending.change.rule
        code = error.code if isinstance(error, RpcError) else None
        if op is Op.DELETE and code is Code.NOT_FOUND:
            error = None
        elif code in (Code.NOT_FOUND, Code.ALREADY_EXISTS) and not pending.retried:
            # The entry expired under our MODIFY, or a delete before our INSERT has failed.
            is_gone = code is Code.NOT_FOUND
            pending.change = Change(Op.INSERT if is_gone else Op.MODIFY, rule)
            pending.before = None if is_gone else pending.before
            pending.retried, pending.sent, pending.expired = True, False, False
            self._unsent[pending.change.op] += 1
            self._make_ready(pending)
            return
        chain = self._chains[rule.match]
        ended = [chain.popleft()]
        # While a hidden rule stays, so must the one that hides it.
        while error and op is Op.DELETE and chain and chain[0].change.op is Op.DELETE:
            self._unsent[Op.DELETE] -= 1
            ended.append(chain.popleft())
        for each in ended:
            self._finish(each, error, chain)
        if chain:
            self._make_ready(chain[0])
        else:
            del self._chains[rule.match]
            self._ledger.settled(rule.match)
        for each in ended:
            for done in each.waiters:
                done(error)

    def _finish(
        self, pending: _Pending, error: TcamlabError | None, rest: Sequence[_Pending]
    ) -> None:
        """Count a change as ended, and undo it in the ledger if it failed or its rule expired."""
        self.waiting -= len(pending.waiters)
        self.refused += error is not None
        if error or pending.expired:
            rule, left = pending.change.rule, None if pending.expired else pending.before
            if following := next((p for p in rest if p.change.rule.key == rule.key), None):
                following.before = left
            else:
                self._ledger.restore(rule, left)
