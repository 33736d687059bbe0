"""Flow engineering and rule offload, as parts of the running controller."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

from tcamlab.controller.commands import Command, Install
from tcamlab.controller.flows import Flow, flow_of
from tcamlab.controller.mazu.engineering import Demand, Resources, Route, engineer
from tcamlab.controller.mazu.offload import OffloadedRules, offload_each, tables_with
from tcamlab.controller.routing import labels, underlay
from tcamlab.controller.routing.parts import (
    Cost,
    Load,
    Path,
    PathChooser,
    PlacedRules,
    PlanDraft,
    Replacements,
    RulePlacer,
    Writes,
)
from tcamlab.controller.steer import SteerContext
from tcamlab.controller.view.network import View
from tcamlab.controller.view.owners import ROUTING
from tcamlab.core.rules import Action, Rule

_OFFLOAD_TIME_SHARE = 0.8
"""Offloading must be predicted to take less than this share of the time of changes in place."""


class FlowEngineering(PathChooser):
    """The path chooser that spreads moving flows, so that the slowest switch has least to write."""

    def choose(
        self, usual: Mapping[Flow, Path], writes: Writes, load: Load, net: View
    ) -> Mapping[Flow, Path]:
        kinds: dict[tuple[Route, ...], Demand] = {}
        candidates, demands = [], []
        for flow, path in usual.items():
            others = net.paths(net.hosts[flow.src].port.switch, net.hosts[flow.dst].port.switch)
            candidates.append([path, *(other for other in others if other != path)])
            routes = tuple(Route(tuple(p), writes(flow, p), tuple(p[:1])) for p in candidates[-1])
            demands.append(kinds.setdefault(routes, Demand(routes)))
        if not demands:
            return usual
        resources = Resources(load(), room={name: table.room for name, table in net.tables.items()})
        chosen = engineer(demands, [0] * len(demands), resources, SteerContext().slack)
        return {flow: each[n] for flow, each, n in zip(usual, candidates, chosen, strict=True)}


class Offloading(RulePlacer):
    """The rule placer that offloads an ingress's new rules to the next switches of their tunnels.

    What it does not offload, it leaves to another placer.
    """

    def __init__(self, rest: RulePlacer) -> None:
        self._rest = rest

    def change(self, draft: PlanDraft, switch: str, old: Rule, action: Action) -> Command:
        return self._rest.change(draft, switch, old, action)

    def change_cost(self, draft: PlanDraft, switch: str, old: Rule) -> float:
        return self._rest.change_cost(draft, switch, old)

    def retire(self, draft: PlanDraft, switch: str, rule: Rule) -> list[Command]:
        return self._rest.retire(draft, switch, rule)

    def helpers(self, path: Path) -> list[str]:
        return [hop.switch for hop in path[1:2]]

    def spread(
        self, draft: PlanDraft, new: Replacements, in_place: Cost, tunnels: Sequence[Install]
    ) -> Mapping[str, PlacedRules]:
        """Return offloaded rules for each ingress where they are predicted to be clearly quicker.

        It is only for flows that are down: others are in no hurry, and funnels have their cost.
        """
        if not draft.is_down:
            return {}
        net = draft.net
        budgets = {s: sum(in_place(flow, s) for flow in rules) for s, rules in new.items()}
        promising = {
            switch: list(rules.values())
            for switch, rules in new.items()
            # Offloading costs at least the insert of one funnel.
            if net.tables[switch].insert_cost(next(iter(rules.values())).priority - 1)
            < _OFFLOAD_TIME_SHARE * budgets[switch]
        }
        if not promising:
            return {}
        spreads = offload_each(
            promising,
            tables_with(tunnels, net.tables),
            net.peer,
            is_spared=lambda switch, rule: (
                flow_of(rule) not in new[switch] and _may_carry_traffic(switch, rule, net)
            ),
        )
        placed_by_ingress = {}
        for switch, spread in spreads.items():
            placed = _placed_rules(switch, new[switch], spread)
            left = new[switch].keys() - placed.flows
            seconds = _install_seconds(placed.downstream, net) + _install_seconds(
                placed.ingress, net
            )
            if (
                seconds + math.fsum(in_place(flow, switch) for flow in left)
                < _OFFLOAD_TIME_SHARE * budgets[switch]
            ):
                placed_by_ingress[switch] = placed
        return placed_by_ingress


def _placed_rules(switch: str, new: Mapping[Flow, Rule], spread: OffloadedRules) -> PlacedRules:
    """Convert `OffloadedRules` to `PlacedRules`, for only the flows that a funnel catches.

    A flow that no funnel catches is better changed in place.
    """
    funnels = list(filter(labels.is_funnel, spread.ingress[switch]))
    caught = [f for f, rule in new.items() if any(rule.match.overlaps(x.match) for x in funnels)]
    kept = [rule for rule in spread.ingress[switch] if rule in funnels or flow_of(rule) in caught]
    return PlacedRules(
        caught,
        [Install(switch, rule) for rule in kept],
        [Install(far, rule) for far, rules in spread.downstream.items() for rule in rules],
    )


def _install_seconds(installs: Sequence[Install], net: View) -> float:
    """Return the seconds that the slowest switch takes for these inserts: they work in parallel."""
    seconds: dict[str, float] = defaultdict(float)
    for switch, rule, _ in installs:
        seconds[switch] += net.tables[switch].insert_cost(rule.priority)
    return max(seconds.values(), default=0)


def _may_carry_traffic(switch: str, rule: Rule, net: View) -> bool:
    """True if packets may depend on the rule. None does on a routing rule that leads nowhere."""
    flow = flow_of(rule)
    if not flow or net.tables[switch].owner(rule) != ROUTING or flow.dst not in net.hosts:
        return True
    return underlay.walk(flow, switch, net).arrives
