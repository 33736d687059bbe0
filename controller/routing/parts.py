"""The parts of routing that a technique can replace, each doing things the plain way.

`registry` chooses them from the options, and hands them to a routing app.
"""

from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

from tcamlab.controller import priorities
from tcamlab.controller.commands import Command, Install, Port, Remove
from tcamlab.controller.flows import Flow
from tcamlab.controller.view.network import View
from tcamlab.controller.view.owners import ROUTING
from tcamlab.core import program
from tcamlab.core.rules import Action, Match, Op, Rule, expiry

Path: TypeAlias = Sequence[Port]
"""The port by which packets leave each switch but the last."""
Writes: TypeAlias = Callable[[Flow, Path], tuple[tuple[str, float], ...]]
"""Gives each switch to be written to put a flow on a path, and the seconds it would take."""
Load: TypeAlias = Callable[[], Counter[Hashable]]
"""Counts the flows that are not moving, by the ports that they leave by."""
Replacements: TypeAlias = Mapping[str, Mapping[Flow, Rule]]
"""For each ingress switch, new rules that would outrank each flow's present one."""
Cost: TypeAlias = Callable[[Flow, str], float]
"""Gives the seconds that a switch would take to change a flow's rule."""


class PlanDraft:
    """The state of a plan while it is being made.

    The view stands still meanwhile, so the draft counts the plan's own inserts.
    """

    def __init__(self, net: View, *, is_down: bool = False) -> None:
        self.net = net
        self.is_down = is_down
        """True if the plan's flows deliver nothing now, so that only speed matters."""
        self.inserts: Counter[str] = Counter()

    def has_spare_room(self, switch: str, entries: int) -> bool:
        """True if this many more entries would leave a tenth of the switch's TCAM free.

        Rules that no packet needs may never take that last tenth.
        """
        table = self.net.tables[switch]
        spare = table.room - self.inserts[switch] - entries
        return spare >= (table.model.profile.tcam.entries or 0) / 10


class PlacedRules(NamedTuple):
    """New rules for some of an ingress's flows, which outrank those that they replace."""

    flows: list[Flow]
    ingress: list[Install]
    downstream: list[Install]
    """Rules that no packet reaches until those of the ingress are in."""


class PathChooser:
    """Chooses among shortest paths for flows that have to move."""

    def choose(
        self, usual: Mapping[Flow, Path], writes: Writes, load: Load, net: View
    ) -> Mapping[Flow, Path]:
        """Return a path for each flow. This plain chooser keeps the `usual` ones."""
        return usual


class RulePlacer:
    """Decides how a flow's rule is changed, and in which switch it goes."""

    def point(self, draft: PlanDraft, switch: str, match: Match, action: Action) -> Command:
        """Return the command that makes packets of this match take this action."""
        present = draft.net.tables[switch].routed.with_match(match)
        if present and present[-1].action != action:
            return self.change(draft, switch, present[-1], action)
        draft.inserts[switch] += not present
        return install(switch, present[-1] if present else new_rule(match, action), action)

    def change(self, draft: PlanDraft, switch: str, old: Rule, action: Action) -> Command:
        """Return the command that gives an installed rule a new action: here, a modify."""
        return install(switch, old, action)

    def change_cost(self, draft: PlanDraft, switch: str, old: Rule) -> float:
        """Return the seconds that `change` would take the switch."""
        return draft.net.tables[switch].model.cost(Op.MODIFY, old)

    def retire(self, draft: PlanDraft, switch: str, rule: Rule) -> list[Command]:
        """Return the commands that get rid of a rule that traffic no longer reaches."""
        return [Remove(switch, rule)]

    def helpers(self, path: Path) -> list[str]:
        """Return the switches of a tunnel that `spread` might give rules to."""
        return []

    def spread(
        self, draft: PlanDraft, new: Replacements, in_place: Cost, tunnels: Sequence[Install]
    ) -> Mapping[str, PlacedRules]:
        """Return rules spread over several switches, for each ingress where that is quicker.

        It must be quicker than changing the ingress's rules `in_place`, once `tunnels` are in. This
        plain placer spreads none.
        """
        return {}


class CommitStrategy:
    """Decides how a change to the flows of one ingress comes into force."""

    def staged(
        self,
        draft: PlanDraft,
        switch: str,
        new: Sequence[Rule],
        first: Sequence[Command],
        last: Command,
    ) -> Command | None:
        """Return a plan that puts `new` in force together, or None to change each flow by itself.

        `first` is what the new rules depend on, and `last` retires the old ones. This plain
        strategy always returns None.
        """
        return None


class RoutingParts(NamedTuple):
    """The replaceable parts that a routing app is built from."""

    chooser: PathChooser = PathChooser()
    placer: RulePlacer = RulePlacer()
    commit: CommitStrategy = CommitStrategy()


def new_rule(match: Match, action: Action, priority: int = priorities.FLOW) -> Rule:
    """Return a rule for the `tcam` table, by default at the priority of flows."""
    return Rule(program.TABLE, match, priority, action)


def install(switch: str, like: Rule, action: Action) -> Install:
    """Return an `Install` of a flow's rule with another action: cached, unless it was standing."""
    if like.idle_timeout_ns and not expiry.is_cached(like):
        return Install(switch, like._replace(action=action))
    return Install(switch, new_rule(like.match, action, like.priority), cached=True)


def ceiling(net: View, switch: str, match: Match) -> int:
    """Return the highest priority that a flow's rule may have, without passing an app's rule."""
    table = net.tables[switch]
    theirs = (
        rule.priority - 1
        for rule in table.overlapping(match)
        if rule.priority > priorities.FLOW and table.owner(rule) != ROUTING
    )
    return min((priorities.LAST_FLOW, *theirs))
