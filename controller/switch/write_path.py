"""The write path: the only way into a switch, for every rule with its owner and its lifetime.

It writes nothing until it has read the switch. It refuses a change to another app's rule, makes
room in a full TCAM, and records each change in the view at once. Its `Writer` sends them, and takes
back those that fail. Each switch has its own, so a slow or dead one holds up no other.

| Lifetime | Ends | Evicted |
|---|---|---|
| Permanent | When its owner removes it | Never |
| Timed | After its owner's idle timeout | Never |
| Cached | After the timeout policy's | When the policy says, or for a rule that is not cached |
| Standing (a tunnel, say) | After routing's idle timeout | When no cached rule is left to evict |
"""

import asyncio
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from tcamlab.controller.flows import FlowActivity
from tcamlab.controller.switch.order import WriteOrder
from tcamlab.controller.switch.pacer import WritePacer
from tcamlab.controller.switch.writer import Done, Writer
from tcamlab.controller.timeouts.cache import RuleCache
from tcamlab.controller.view.network import EditableView
from tcamlab.controller.view.owners import NOBODY, ROUTING, Owned, split_owner
from tcamlab.controller.view.table import TableCopy
from tcamlab.core.clock.tasks import Tasks
from tcamlab.core.errors import Code, RpcError, TcamlabError
from tcamlab.core.p4runtime.client import Client, ReportedRule
from tcamlab.core.rules import Change, Match, Op, Rule, expiry

__all__ = ["Done", "WritePath", "WritePathParts"]

_MAX_WAITING = 50_000
_SETUP_STAGES = 3
"""The stages that a new rule may have to wait for its first packet, where data planes trail."""
_READ_TOGETHER, _YIELD_S, _MAX_YIELDS = 4, 0.002, 250


class WritePathParts(NamedTuple):
    """The policies, shared state and callbacks that a `WritePath` is built from."""

    cache: RuleCache
    order: WriteOrder
    pacer: WritePacer
    data_plane_lag_s: float
    """The most seconds by which any switch's data plane trails its acknowledgements."""
    adopt: Callable[[Rule], str]
    """Gives the owner of a rule that was found with none."""
    owners: frozenset[str]
    """The owner names of the apps that are running."""
    on_expired: Callable[[Rule], None]
    on_evicted: Callable[[Rule], None]
    on_error: Done
    """Called with the result of each write that the path makes by itself, such as an eviction."""


class WritePath:
    """Checks, records and submits every change to one switch's rules."""

    def __init__(
        self, switch: str, client: Client, view: EditableView, parts: WritePathParts, tasks: Tasks
    ) -> None:
        self._switch = switch
        self._client = client
        self._view = view
        self._parts = parts
        self._cache = parts.cache
        self._writer = Writer(
            client, self, parts.order, parts.pacer, view.profiles[switch].data_plane, tasks
        )
        self._is_open = False
        self._early_notices: list[ReportedRule] = []
        self._refused = self._evictions = 0

    @property
    def is_open(self) -> bool:
        """True if the switch has been read and is under our control, so writes are accepted."""
        return self._is_open

    @property
    def is_idle(self) -> bool:
        return self._writer.is_idle

    def stats(self) -> dict[str, int]:
        """Return the counts of Writes, updates of each kind, refusals and evictions."""
        return {
            "writes": self._writer.writes,
            "updates": sum(self._writer.updates.values()),
            **{op.name.lower(): count for op, count in self._writer.updates.items()},
            "refused": self._writer.refused + self._refused,
            "evictions": self._evictions,
        }

    def open(self, found: Iterable[Rule]) -> None:
        """Start accepting writes, given the rules that were read from the switch."""
        self._view.change(self._view.replace_rules, self._switch, list(map(self._owned, found)))
        self._cache.reset(rule.match for rule in self._table if expiry.is_cached(rule))
        self._is_open = True
        early, self._early_notices = self._early_notices, []
        self.on_idle(early)

    def carry_over(self, found: Iterable[Rule]) -> None:
        """Write back the rules that the switch held under another program, highest first."""
        for rule in sorted(found, key=lambda each: -each.priority):
            self.install(*self._owned(rule), self._parts.on_error)

    def close(self, error: RpcError) -> None:
        """Stop accepting writes, and fail the pending ones with this error."""
        self._is_open, self._early_notices = False, []
        self._writer.abandon(error)

    def install(
        self, rule: Rule, owner: str, done: Done, *, cached: bool = False, background: bool = False
    ) -> None:
        """Make the switch hold a rule, evicting if need be, and call `done` with the result.

        A `cached` rule gets its idle timeout from the timeout policy.
        """
        present = self._table.owned(rule)
        if refusal := self._refusal(present, owner, may_displace=not cached):
            done(refusal)
        elif present and self._is_in_place(present, rule, owner, cached):
            if present.owner != owner and not rule.is_default:
                self._view.change(self._view.put_rule, self._switch, present.rule, owner)
            self._writer.when_landed(rule, done, background=background)
        elif present is None and not rule.is_default and not self._make_room(rule, cached):
            self._refused += 1
            done(RpcError(Code.RESOURCE_EXHAUSTED, f"the TCAM of {self._switch} is full"))
        else:
            rule = self._with_timeout(rule, owner) if cached else rule
            self._submit(
                Change(Op.MODIFY if present else Op.INSERT, rule), owner, present, done, background
            )
            if cached:
                self._evict_policy_victims()  # after the insert, so the new flow does not wait
            self._track(rule.match)

    def remove(self, rule: Rule, owner: str, done: Done, *, background: bool = False) -> None:
        """Delete any rule with this one's match and priority, and call `done` with the result."""
        present = None if rule.is_default else self._table.owned(rule)
        if refusal := self._refusal(present, owner, may_displace=True):
            done(refusal)
        elif present is None:
            self._writer.when_landed(rule, done, background=background)
        else:
            self._delete(present, done, background)

    async def activity(
        self, rules: Sequence[Rule], *, background: bool
    ) -> dict[Match, FlowActivity]:
        """Read the counters of these rules. In the background, a few at a time, between writes."""
        found = {}
        step = _READ_TOGETHER if background else len(rules)
        for start in range(0, len(rules), step):
            for _ in range(_MAX_YIELDS if background else 0):
                if not self._writer.is_busy:
                    break
                await asyncio.sleep(_YIELD_S)
            for rule, counts, idle_s in await self._client.read(
                rules[start : start + step], usage=True
            ):
                age_s = self._cache.age(rule.match)
                found[rule.match] = FlowActivity(counts.packets, idle_s, age_s, counts.bytes)
        return found

    def on_idle(self, notices: list[ReportedRule]) -> None:
        """Handle idle-timeout notices: remove the rules, and tell the policy and the apps."""
        if not self._is_open:
            self._early_notices += notices  # they may be newer than the Read that is under way
            return
        for notice in notices:
            noticed, lifetime = expiry.without_lifetime(notice.rule)
            if lifetime is not None and self._writer.overtakes_expiry(noticed):
                continue
            present = self._table.owned(noticed)
            # A notice may be about a rule that has been replaced since, or is about to be.
            if not present or present.rule[4:] != split_owner(noticed).rule[4:]:
                continue
            if lifetime is not None:
                self._view.change(self._view.drop_rule, self._switch, present.rule)
            elif self._writer.is_pending(noticed):
                continue
            else:  # the switch has only notified, so the delete is ours to send
                self._submit(Change(Op.DELETE, present.rule), NOBODY, present, self._parts.on_error)
            if not self._cached_rules(noticed.match):
                idle_s = notice.idle_s or noticed.idle_timeout_ns / 1e9
                packets, occupancy = notice.counts.packets, len(self._table)
                self._cache.expired(noticed.match, lifetime, idle_s, packets, occupancy)
            self._parts.on_expired(present.rule)

    # These four methods implement `TableLedger`, for the writer.

    def room(self) -> float:
        return self._table.room

    def cost(self, change: Change) -> float:
        return self._table.model.cost(change.op, change.rule)

    def restore(self, rule: Rule, before: Owned | None) -> None:
        if before is None:
            self._view.change(self._view.drop_rule, self._switch, rule)
        else:
            self._view.change(self._view.put_rule, self._switch, *before)
        self._track(rule.match)

    def settled(self, match: Match) -> None:
        self._view.change(self._view.settle, self._switch, match)

    @property
    def _table(self) -> TableCopy:
        return self._view.tables[self._switch]

    def _owned(self, found: Rule) -> Owned:
        """Return a rule read from the switch with its owner, who is inferred if it is unsigned."""
        rule, owner = split_owner(found)
        return Owned(rule, owner or self._parts.adopt(rule))

    def _refusal(
        self, present: Owned | None, owner: str, *, may_displace: bool
    ) -> TcamlabError | None:
        """Return the error that forbids `owner` to change this entry now, or None.

        A cached rule may be displaced by anyone, since its owner expects to lose it. A rule whose
        owner is not running is any app's to take, but routing takes none.
        """
        if not self._is_open:
            return RpcError(Code.UNAVAILABLE, f"{self._switch} is not under our control")
        if self._writer.waiting >= _MAX_WAITING:
            self._refused += 1
            return RpcError(Code.RESOURCE_EXHAUSTED, f"too many writes wait for {self._switch}")
        if present is None or present.owner == owner or present.rule.is_default:
            return None
        is_vacant = present.owner not in self._parts.owners
        if owner != ROUTING and (is_vacant or (may_displace and expiry.is_cached(present.rule))):
            return None
        self._refused += 1
        return RpcError(
            Code.PERMISSION_DENIED,
            f"{owner} may not change the rule of priority {present.rule.priority} "
            f"that {present.owner or 'somebody else'} has in {self._switch}",
        )

    def _is_in_place(self, present: Owned, rule: Rule, owner: str, cached: bool) -> bool:
        if present.owner not in (owner, NOBODY):
            return False
        return present.rule.action == rule.action if cached else present.rule == rule

    def _with_timeout(self, rule: Rule, owner: str) -> Rule:
        """Return a cached rule with its idle timeout set.

        A rule must outlive those that it hides, or their stale actions would come back.
        """
        table = self._table
        hidden = [each for each in table.with_match(rule.match) if table.owner(each) == owner]
        seconds = max([each.idle_timeout_ns for each in (rule, *hidden)]) / 1e9
        if not hidden or not seconds:
            waiting_s = _SETUP_STAGES * self._parts.data_plane_lag_s
            seconds = max(seconds, self._cache.timeout(rule.match, len(table)) + waiting_s)
        return expiry.expiring(rule, seconds)

    def _make_room(self, rule: Rule, cached: bool) -> bool:
        """Evict from a full TCAM to fit a rule. Return False if the rule is not to be sent.

        With nothing to evict, a rule that is not cached is sent anyway, and the switch decides.
        """
        if self._table.room <= 0:
            self._evict_policy_victims()
        if self._table.room <= 0 and not cached and (oldest := self._cache.oldest()):
            self._evict(oldest)
        if self._table.room <= 0 and not self._cache.oldest():
            self._evict_standing()
        return self._table.room > 0 or not cached

    def _evict_policy_victims(self) -> None:
        while victim := self._cache.victim(len(self._table)):
            self._evict(victim)

    def _evict(self, match: Match) -> None:
        rules = self._cached_rules(match)
        for each in rules:
            self._submit(Change(Op.DELETE, each.rule), NOBODY, each, self._parts.on_error)
        self._evictions += 1
        self._cache.evicted(match, len(self._table))
        self._parts.on_evicted(rules[-1].rule)

    def _evict_standing(self) -> None:
        table = self._table
        for rule in table.routed:
            if expiry.expires(rule) and rule.match not in table.unsettled:
                self._delete(Owned(rule, ROUTING), self._parts.on_error)
                self._evictions += 1
                self._parts.on_evicted(rule)
                return

    def _delete(self, present: Owned, done: Done, background: bool = False) -> None:
        self._submit(Change(Op.DELETE, present.rule), NOBODY, present, done, background)
        self._track(present.rule.match)

    def _submit(
        self, change: Change, owner: str, before: Owned | None, done: Done, background: bool = False
    ) -> None:
        self._view.change(self._view.start_write, self._switch, change.op, change.rule, owner)
        self._writer.submit(change, owner, before, done, background=background)

    def _cached_rules(self, match: Match) -> list[Owned]:
        table = self._table
        rules = filter(expiry.is_cached, table.with_match(match))
        return [Owned(rule, table.owner(rule) or NOBODY) for rule in rules]

    def _track(self, match: Match) -> None:
        """Tell the rule cache whether this match now has a cached rule."""
        self._cache.track(match, any(map(expiry.is_cached, self._table.with_match(match))))
