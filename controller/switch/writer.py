"""Getting one switch's table to where the apps want it.

Writes are pipelined, a few at a time, so the switch never idles waiting for us. Whatever piles up
behind them goes out together in the next. gRPC does not keep concurrent calls in order, so two
changes to one rule are never in flight at once. Each switch has its own writer, and a slow or dead
one holds up no other.
"""

import asyncio
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

from tcamlab.controller.view import EditableView
from tcamlab.core.clock.tasks import Tasks
from tcamlab.core.errors import Code, RpcError, TcamlabError, WriteError
from tcamlab.core.p4runtime.client import Client
from tcamlab.core.rules import Change, Op, Rule, RuleKey

Done: TypeAlias = Callable[[TcamlabError | None], None]

Planner: TypeAlias = Callable[[Sequence[Change], int], Sequence[int]]
"""Given the waiting changes and the Writes in flight, picks the next Write's, by index."""

WINDOW = 8
_GATHER_S = 0.1
_MOST_WAITING = 50_000
_MOST_PER_WRITE = 5_000


@dataclass(slots=True)
class _Pending:
    change: Change
    before: Rule | None
    waiters: list[Done] = field(default_factory=list)
    sent: bool = False
    retried: bool = False
    expired: bool = False


class Writer:
    def __init__(self, switch: str, client: Client, model: EditableView, tasks: Tasks) -> None:
        self.planner: Planner | None = None
        self.on_gone: Callable[[Rule], None] = lambda rule: None
        """Called when the switch refuses a rule that was already in our copy of its table."""
        self.held_until = 0.0
        """Nothing is sent before this time, while updates gather or planning is charged for."""
        self.strained_until = 0.0
        self.writes = self.updates = self.refused = 0
        self._switch = switch
        self._client = client
        self._model = model
        self._tasks = tasks
        self._loop = asyncio.get_running_loop()
        self._chains: dict[RuleKey, deque[_Pending]] = {}
        self._ready: list[_Pending] = []
        self._waiting = self._in_flight = 0
        self._flushing = False

    @property
    def is_idle(self) -> bool:
        return not self._chains

    def is_pending(self, rule: Rule) -> bool:
        return rule.key in self._chains

    def install(self, rule: Rule, done: Done) -> None:
        present = self._model.tables[self._switch].find(rule)
        if present == rule:
            self.when_landed(rule, done)
        elif self._admit(done):
            self._model.change(self._model.put_rule, self._switch, rule)
            op = Op.INSERT if present is None and not rule.is_default else Op.MODIFY
            self._enqueue(_Pending(Change(op, rule), present, [done]))

    def remove(self, rule: Rule, done: Done) -> None:
        present = self._model.tables[self._switch].find(rule)
        if present is None:
            self.when_landed(rule, done)
        elif self._admit(done):
            self._model.change(self._model.drop_rule, self._switch, present)
            self._enqueue(_Pending(Change(Op.DELETE, present), present, [done]))

    def when_landed(self, rule: Rule, done: Done) -> None:
        chain = self._chains.get(rule.key)
        if chain is None:
            done(None)
        elif self._admit(done):
            chain[-1].waiters.append(done)

    def expired(self, rule: Rule) -> Rule | None:
        """The switch has removed a rule. Returns it as we wrote it, unless we have rewritten it."""
        present = self._model.tables[self._switch].find(rule)
        if chain := self._chains.get(rule.key):
            if not (chain[0].sent and chain[0].change.op is Op.INSERT and len(chain) == 1):
                chain[0].expired = chain[0].sent  # the Write's result will tell which came first
                return None
            # A long Write is acknowledged after its first rules have come and gone.
            self._settle(chain[0], None)
        if present is not None:
            self._model.change(self._model.drop_rule, self._switch, present)
        return present

    def abandon(self, error: RpcError) -> None:
        """Fail all that waits. The table is read afresh when the switch is back."""
        chains, self._chains, self._ready, self._waiting = self._chains, {}, [], 0
        for chain in chains.values():
            for pending in reversed(chain):
                self._undo(pending)
        for chain in chains.values():
            for pending in chain:
                for done in pending.waiters:
                    done(error)

    def _admit(self, done: Done) -> bool:
        if not self._client.is_primary:
            done(RpcError(Code.UNAVAILABLE, f"{self._switch} is not under our control"))
        elif self._waiting >= _MOST_WAITING:
            self.refused += 1
            done(RpcError(Code.RESOURCE_EXHAUSTED, f"too many writes wait for {self._switch}"))
        else:
            self._waiting += 1
            return True
        return False

    def _enqueue(self, pending: _Pending) -> None:
        chain = self._chains.setdefault(pending.change.rule.key, deque())
        chain.append(pending)
        if len(chain) == 1:
            self._make_ready(pending)

    def _make_ready(self, pending: _Pending) -> None:
        self._ready.append(pending)
        self._flush_soon()

    def _flush_soon(self) -> None:
        """After the current batch, so that it makes one Write."""
        if not self._flushing and self._ready and self._in_flight < WINDOW:
            self._flushing = True
            if self.held_until > self._loop.time():
                self._loop.call_at(self.held_until, self._flush)
            else:
                self._loop.call_soon(self._flush)

    def _flush(self) -> None:
        self._flushing = False
        # A call costs many times what an update does. So while the controller's own
        # processor is the bottleneck, let more updates gather for each.
        if (now := self._loop.time()) < self.strained_until:
            self.held_until = max(self.held_until, now + _GATHER_S)
        while self._ready and self._in_flight < WINDOW:
            ready = self._ready
            chosen: Sequence[int] = range(len(ready))
            if self.planner:
                chosen = self.planner([pending.change for pending in ready], self._in_flight)
            if not chosen:
                return
            batch = [ready[index] for index in chosen[:_MOST_PER_WRITE]]
            for pending in batch:
                pending.sent = True
            self._ready = [pending for pending in ready if not pending.sent]
            self._in_flight += 1
            self._tasks.spawn(self._write(batch))

    async def _write(self, batch: list[_Pending]) -> None:
        request = self._client.write_request()
        results: list[TcamlabError | None] = [None] * len(batch)
        sent = []
        for index, pending in enumerate(batch):
            try:
                self._client.add_change(request, pending.change)
                sent.append(index)
            except TcamlabError as error:  # an app's malformed rule must not sink the others
                results[index] = error
        self.writes += 1
        self.updates += len(sent)
        try:
            await self._client.device.write(request)
        except RpcError as error:
            errors = error.results if isinstance(error, WriteError) else [error] * len(sent)
            for index, result in zip(sent, errors, strict=False):
                results[index] = result
        self._in_flight -= 1
        for pending, outcome in zip(batch, results, strict=True):
            chain = self._chains.get(pending.change.rule.key)
            if chain and chain[0] is pending:
                self._settle(pending, outcome)
        self._flush_soon()

    def _settle(self, pending: _Pending, error: TcamlabError | None) -> None:
        op, rule = pending.change.op, pending.change.rule
        code = error.code if isinstance(error, RpcError) else None
        if op is Op.DELETE and code is Code.NOT_FOUND:
            error = None
        elif code in (Code.NOT_FOUND, Code.ALREADY_EXISTS) and not pending.retried:
            # The entry expired under our MODIFY, or someone else has inserted it.
            pending.change = Change(Op.INSERT if code is Code.NOT_FOUND else Op.MODIFY, rule)
            pending.before = None
            pending.retried, pending.sent, pending.expired = True, False, False
            self._make_ready(pending)
            return
        chain = self._chains[rule.key]
        chain.popleft()
        self._waiting -= len(pending.waiters)
        self.refused += error is not None
        if chain:
            if error:
                chain[0].before = pending.before
            self._make_ready(chain[0])
        else:
            del self._chains[rule.key]
            if pending.expired:
                pending.before = None
            if error or pending.expired:
                self._undo(pending)
        for done in pending.waiters:
            done(error)

    def _undo(self, pending: _Pending) -> None:
        if pending.before is not None:
            self._model.change(self._model.put_rule, self._switch, pending.before)
        else:
            self._model.change(self._model.drop_rule, self._switch, pending.change.rule)
            self.on_gone(pending.change.rule)
