"""Flow engineering and rule offload, as parts of the running controller."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence

from tcamlab.controller.commands import Command, Install
from tcamlab.controller.flows import Flow
from tcamlab.controller.mazu.engineering import Demand, Resources, Route, engineer
from tcamlab.controller.mazu.offload import offload_each
from tcamlab.controller.routing import labels
from tcamlab.controller.routing.parts import (
    Draft,
    Load,
    Path,
    PathChooser,
    Placement,
    RulePlacer,
    Writes,
)
from tcamlab.controller.switch.table import TableCopy
from tcamlab.controller.view import View
from tcamlab.core.rules import Action, Rule

UTILISATION_SLACK = 0.25
"""With flow engineering, the busiest link may carry this much more than it would without."""


class FlowEngineering(PathChooser):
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
        chosen = engineer(demands, [0] * len(demands), resources, UTILISATION_SLACK)
        return {flow: each[n] for flow, each, n in zip(usual, candidates, chosen, strict=True)}


class Offloading(RulePlacer):
    """What it does not offload, it leaves to another placer."""

    def __init__(self, rest: RulePlacer) -> None:
        self._rest = rest

    def change(self, draft: Draft, switch: str, old: Rule, action: Action) -> Command:
        return self._rest.change(draft, switch, old, action)

    def change_cost(self, draft: Draft, switch: str, old: Rule) -> float:
        return self._rest.change_cost(draft, switch, old)

    def retire(self, draft: Draft, switch: str, rule: Rule) -> list[Command]:
        return self._rest.retire(draft, switch, rule)

    def helpers(self, path: Path) -> list[str]:
        return [hop.switch for hop in path[1:2]]

    def spread(
        self,
        draft: Draft,
        new: Mapping[str, Sequence[Rule]],
        budgets: Mapping[str, float],
        tunnels: Sequence[Install],
        is_leaving: Callable[[Rule], bool],
    ) -> Mapping[str, Placement]:
        if not new:
            return {}
        net = draft.net
        spreads = offload_each(
            new,
            _with(tunnels, net.tables),
            net.peer,
            is_spared=lambda rule: not is_leaving(rule) and not labels.is_funnel(rule),
        )
        return {
            switch: Placement(
                each.ingress[switch],
                [Install(far, rule) for far, rules in each.downstream.items() for rule in rules],
            )
            for switch, each in spreads.items()
        }


def _with(installs: Sequence[Install], tables: Mapping[str, TableCopy]) -> Mapping[str, TableCopy]:
    """The tables as they will be."""
    added: dict[str, list[Rule]] = defaultdict(list)
    for switch, rule, _ in installs:
        if tables[switch].find(rule) != rule:
            added[switch].append(rule)
    return {**tables, **{switch: tables[switch].having(rules) for switch, rules in added.items()}}
