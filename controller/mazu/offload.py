"""Rule offload (section 6.2): let the next switches of a tunnel install an ingress's rules.

A *funnel* at the ingress (the paper's covering rule) sends packets one hop on, under a label of
their own. There they meet the offloaded rules, which do what that switch would have done with them
in their tunnel. That switch may offload in turn. A funnel also catches packets that no offloaded
rule matches: they are sent back, skip the funnels, and meet the fate they always had.

The paper bounds the rules at each switch. We bound the time, by each switch's own cost model, and
search for the lowest bound. If none beats installing everything at the ingress, nothing moves.
"""

import math
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from itertools import count
from typing import NamedTuple

from tcamlab.controller import priorities
from tcamlab.controller.commands import Install, Port
from tcamlab.controller.flows import field as key_field
from tcamlab.controller.mazu.partition import Partitioner, RulePartition, bounds
from tcamlab.controller.routing import labels
from tcamlab.controller.routing.underlay import UNUSED_S
from tcamlab.controller.view.table import TableCopy
from tcamlab.core import program
from tcamlab.core.bits import each_of
from tcamlab.core.model.cost import cheapest_order
from tcamlab.core.rules import Action, Match, Rule, expiry

DEPTH = 3
"""How many switches along a tunnel may take rules: the paper's k."""
_SEARCH_STEPS = 7
_LOWEST = priorities.FALLBACK + 2  # above a funnel, and the rule that sends packets back


class OffloadedRules(NamedTuple):
    """One ingress's rules after offloading, by switch: those beyond it, and its own."""

    downstream: dict[str, list[Rule]]
    """The rules of later switches. No packet reaches them until the ingress's funnels are in."""
    ingress: dict[str, list[Rule]]


class _Root:
    """The rules of one ingress, and where their tunnels lead."""

    def __init__(self, switch: str, rules: Sequence[Rule], planner: "_Planner") -> None:
        self.switch, self.rules = switch, rules
        self.floor = min(rule.priority for rule in rules)
        self.costs: dict[float, int] = defaultdict(int)
        for number, rule in enumerate(rules):
            self.costs[planner.cost(switch, rule.priority)] |= 1 << number
        self.actions: list[list[Action]] = []
        self.hops: list[dict[Port, int]] = [defaultdict(int) for _ in range(DEPTH)]
        self.movable = 0
        self._planner = planner

    @cached_property
    def partitioner(self) -> Partitioner:
        """The partitioner of these rules. Building it also fills in `actions`, `hops`, `movable`.

        That is most of the work, and so is left until this ingress has to offload.
        """
        switch, rules, planner = self.switch, self.rules, self._planner
        for number, rule in enumerate(rules):
            way = (
                planner.follow(switch, rule)
                if rule.priority > 1 and _survives_round_trip(rule)
                else []
            )
            self.actions.append([action for _, action in way])
            for depth, (port, _) in enumerate(way):
                self.hops[depth][port] |= 1 << number
        reach = labels.at_ingress(bounds(rules))
        old = list(planner.tables[switch].overlapping(reach))
        blockers = [r for r in old if labels.is_funnel(r) or planner.is_spared(switch, r)]
        blockers += [rule for rule in (*old, *rules) if not _survives_round_trip(rule)]
        partitioner = Partitioner(rules, old, [rule.match for rule in blockers])
        self.movable = ~partitioner.pinned(dict(self.hops[0].items()))
        return partitioner


@dataclass
class _Job:
    """Some of an ingress's rules, at one switch."""

    root: _Root
    switch: str
    members: int
    depth: int = 0
    parts: list[RulePartition] = field(default_factory=list)
    children: dict[Hashable, "_Job"] = field(default_factory=dict)


def tables_with(
    installs: Sequence[Install], tables: Mapping[str, TableCopy]
) -> Mapping[str, TableCopy]:
    """Return the tables as they will be once these rules are installed."""
    added: dict[str, list[Rule]] = defaultdict(list)
    for switch, rule, _ in installs:
        if tables[switch].find(rule) != rule:
            added[switch].append(rule)
    return {**tables, **{switch: tables[switch].having(rules) for switch, rules in added.items()}}


def offload_each(
    new: Mapping[str, Sequence[Rule]],
    tables: Mapping[str, TableCopy],
    peer: Callable[[Port], Port | None],
    *,
    core_limit: int = 1000,
    is_spared: Callable[[str, Rule], bool] = lambda switch, rule: False,
) -> dict[str, OffloadedRules]:
    """Spread each ingress's new rules, which match `labels.at_ingress`, along their tunnels.

    `peer` gives the far end of a working link. No ingress sends more than `core_limit` rules to one
    switch, and no funnel catches the packets of an installed rule that `is_spared`.
    """
    return _Planner(tables, peer, core_limit, is_spared).plan(new)


class _Planner:
    """Searches for the offloading that gives the slowest switch the least time."""

    def __init__(
        self,
        tables: Mapping[str, TableCopy],
        peer: Callable[[Port], Port | None],
        core_limit: int,
        is_spared: Callable[[str, Rule], bool],
    ) -> None:
        self.tables, self.is_spared = tables, is_spared
        self.cost = cache(lambda switch, priority: tables[switch].insert_cost(priority))
        self._peer = cache(peer)
        self._core_limit = core_limit
        self._ways: dict[tuple[str, Action], list[tuple[Port, Action]]] = {}
        self._top = cache(self._find_top)
        self._takes_rules = cache(self._find_takes_rules)

    def plan(self, new: Mapping[str, Sequence[Rule]]) -> dict[str, OffloadedRules]:
        busiest_first = sorted((s for s in new if new[s]), key=lambda s: -len(new[s]))
        roots = [_Root(switch, new[switch], self) for switch in busiest_first]
        high, best = self._attempt(roots, math.inf)
        low, shortest = high / 64, high
        for _ in range(_SEARCH_STEPS if high else 0):
            bound = math.sqrt(low * high)
            seconds, jobs = self._attempt(roots, bound)
            if seconds < shortest:
                shortest, best = seconds, jobs
            low, high = (low, bound) if seconds <= bound else (bound, min(high, shortest))
        spreads = {job.switch: OffloadedRules(defaultdict(list), defaultdict(list)) for job in best}
        taken: set[tuple[str, int]] = set()
        for job in best:
            self._emit_rules(job, 0, spreads[job.switch], taken)
        return spreads

    def follow(self, switch: str, rule: Rule) -> list[tuple[Port, Action]]:
        """Return each port on a rule's way, with what the switch behind it does to the packets."""
        if (switch, rule.action) in self._ways:
            return self._ways[switch, rule.action]
        way: list[tuple[Port, Action]] = []
        action, start, by_label_alone = rule.action, switch, True
        while len(way) < DEPTH and action.name == "encap" and action.args[1] & labels.TUNNEL:
            port, label = Port(switch, action.args[0]), action.args[1]
            if (far := self._peer(port)) is None or not self._takes_rules(far.switch):
                break
            switch = far.switch
            hit = self._top(switch, labels.labelled(Match(), label))
            by_label_alone &= hit is not None
            hit = hit or self._find_top(switch, labels.labelled(rule.match, label))
            if hit is None or hit.action.name not in ("forward", "encap", "decap"):
                break
            is_transit = hit.action.name == "forward"
            action = program.encap(hit.action.args[0], label) if is_transit else hit.action
            way.append((port, action))
        if by_label_alone:
            self._ways[start, rule.action] = way
        return way

    def _find_top(self, switch: str, match: Match) -> Rule | None:
        """Return the one rule that all packets of this match hit, or None."""
        top = max(self.tables[switch].overlapping(match), key=lambda r: r.priority, default=None)
        return top if top and top.match.contains(match) else None

    def _find_takes_rules(self, switch: str) -> bool:
        """True if a switch can take offloaded rules: no rule that ignores labels might win."""
        ours = labels.labelled(Match(), labels.OFFLOADED, labels.TUNNEL | labels.OFFLOADED)
        overlapping = self.tables[switch].overlapping(ours)
        return all(labels.label_of(rule)[1] >= labels.EITHER_WAY for rule in overlapping)

    def _priority(self, job: _Job, priority: int) -> int:
        """Return the priority that a rule of this priority gets at the job's switch.

        Downstream only the order matters, and on Broadcom low priorities are cheapest.
        """
        if not job.depth:
            return priority
        is_low_cheap = cheapest_order(self.tables[job.switch].model.profile) < 0
        return priority + _LOWEST - (job.root.floor if is_low_cheap else 1)

    def _seconds(self, job: _Job, members: int) -> float:
        if job.depth:
            return members.bit_count() * self.cost(job.switch, self._priority(job, job.root.floor))
        return sum(cost * (members & some).bit_count() for cost, some in job.root.costs.items())

    def _attempt(self, roots: list[_Root], bound: float) -> tuple[float, list[_Job]]:
        """Offload until each switch is within the bound, or can do no more.

        Returns the slowest switch's seconds, and a job for each ingress.
        """
        jobs = [_Job(root, root.switch, (1 << len(root.rules)) - 1) for root in roots]
        seconds = defaultdict(float, {job.switch: self._seconds(job, job.members) for job in jobs})
        entries = Counter({root.switch: len(root.rules) for root in roots})
        waiting = deque(jobs)
        while waiting:
            job = waiting.popleft()
            if seconds[job.switch] > bound and job.depth < DEPTH:
                self._offload_parts(job, bound, seconds, entries)
                waiting += job.children.values()
        return max(seconds.values(), default=0), jobs

    def _offload_parts(
        self, job: _Job, bound: float, seconds: dict[str, float], entries: Counter[str]
    ) -> None:
        """Move parts of a job to the next switches, largest first, until it is within the bound."""
        root, partitioner, depth = job.root, job.root.partitioner, job.depth
        hops: dict[Hashable, int] = {
            port: members
            for port, all_members in root.hops[depth].items()
            if port.switch == job.switch and (members := all_members & job.members & root.movable)
        }
        parts = list(partitioner.parts(sum(hops.values()), hops, job.members, depth))
        while parts and (excess := seconds[job.switch] - bound) > 0:
            part = max(parts, key=lambda each: each.members.bit_count())
            parts.remove(part)
            assert isinstance(part.hop, Port)
            far = self._peer(part.hop)
            assert far is not None
            child = job.children.get(part.hop) or _Job(root, far.switch, 0, depth + 1)
            size = part.members.bit_count()
            saved = self._seconds(job, part.members) - self.cost(
                job.switch, self._priority(job, part.priority)
            )
            added, added_entries = self._seconds(child, part.members), size
            if not child.members:  # its first part also needs the rule that sends packets back
                added += self.cost(far.switch, 1)
                added_entries += 1
            goes_on = sum(
                part.members & ~sum(level.values()) == 0 for level in root.hops[depth + 1 :]
            )
            fits = (
                seconds[far.switch] + added <= bound * (1 + goes_on / 2)
                and entries[far.switch] + added_entries <= self.tables[far.switch].room
                and child.members.bit_count() + size <= self._core_limit
            )
            if not fits or (saved > 2 * excess and size > 4):
                for half in partitioner.halves(part.members, hops):
                    parts += partitioner.parts(half, hops, job.members, depth)
            elif saved > 0:
                job.parts.append(part)
                job.children[part.hop] = child
                child.members |= part.members
                seconds[job.switch] -= saved
                seconds[far.switch] += added
                entries[job.switch] -= size - 1
                entries[far.switch] += added_entries

    def _emit_rules(
        self, job: _Job, label: int, plan: OffloadedRules, taken: set[tuple[str, int]]
    ) -> None:
        """Turn a job into rules. A funnel lives as long as the longest-lived of its rules."""
        root, out = job.root, (plan.downstream if job.depth else plan.ingress)[job.switch]
        kept = job.members
        for port, child in job.children.items():
            assert isinstance(port, Port)
            back = self._peer(port)
            assert back is not None
            onward = self._free_label(port, back, taken)
            for part in job.parts:
                if part.hop == port:
                    model = max((root.rules[n] for n in each_of(part.members)), key=_lifetime)
                    priority = self._priority(job, part.priority)
                    match, action = (
                        labels.labelled(part.match, label),
                        program.encap(port.number, onward),
                    )
                    out.append(model._replace(match=match, priority=priority, action=action))
            plan.downstream[child.switch].append(_return_rule(onward, back.number, label))
            self._emit_rules(child, onward, plan, taken)
            kept &= ~child.members
        for number in each_of(kept):
            rule = root.rules[number]
            if job.depth:
                match = labels.labelled(rule.match, label, labels.EITHER_WAY)
                action = root.actions[number][job.depth - 1]
                rule = Rule(
                    rule.table, match, self._priority(job, rule.priority), action, *rule[4:]
                )
            out.append(rule)

    def _free_label(self, near: Port, far: Port, taken: set[tuple[str, int]]) -> int:
        """Reserve and return an unused label for the funnels that send over this link.

        Labels name the port that they come in by, so only one switch's funnels can hold one.
        """
        held = {r.action.args[1] for r in self.tables[near.switch] if labels.is_funnel(r)}
        for label in count(labels.OFFLOADED | far.number << 20, 2):
            rules = self.tables[far.switch].overlapping(
                labels.labelled(Match(), label, labels.EITHER_WAY)
            )
            if (far.switch, label) not in taken and label not in held and not any(rules):
                taken.add((far.switch, label))
                return label
        raise AssertionError


def _return_rule(label: int, port: int, to_label: int) -> Rule:
    """Return the rule that sends back packets that a funnel caught and no later rule matched."""
    match = labels.labelled(Match(), label, labels.EITHER_WAY)
    action = program.encap(port, to_label | labels.RETURNED)
    return expiry.standing(Rule(program.TABLE, match, priorities.FALLBACK, action), UNUSED_S)


def _lifetime(rule: Rule) -> float:
    return rule.idle_timeout_ns or math.inf


def _survives_round_trip(rule: Rule) -> bool:
    """True if an ingress rule treats a packet the same after a trip to the next switch and back."""
    port = key_field("ingress_port")
    return (
        labels.label_of(rule) == (0, labels.EITHER_WAY)
        and not rule.match.mask >> port.shift & port.ones
        and rule.action.name != "forward"
    )
