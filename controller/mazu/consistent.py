"""One-shot consistent updates (section 6.3, after Reitblatt et al.).

An ingress stamps each packet with its 32 `versions` bits, and the tunnel header carries them. An
update takes a bit that no rule mentions, and its rules ask for the value that the bit does not
have yet. So they lie idle until all are in. Then one write to each ingress flips the bit, and a
packet sees all of them or none. Unchanged rules are not rewritten.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from tcamlab.controller.commands import Command, InOrder, Install, Pause, Remove, Stamp
from tcamlab.controller.flows import field
from tcamlab.controller.routing import underlay
from tcamlab.controller.routing.parts import CommitStrategy, PlanDraft
from tcamlab.controller.view.network import View
from tcamlab.core.rules import Match, Op, Rule

DRAIN_S = 0.25
"""The wait for old packets to drain: longer than any packet stays in the network."""
_BITS = 32


class Version(NamedTuple):
    """The version bit that an update flips, and the ingresses that stamp it."""

    bit: int
    """The mask of the bit."""
    value: int
    """The bit's new value, in place: `bit` or 0."""
    ingresses: Collection[str] = ()

    def tag(self, rule: Rule) -> Rule:
        """Return the rule, restricted to packets of the new version."""
        shift, (value, mask, ranges) = field("versions").shift, rule.match
        match = Match(value | self.value << shift, mask | self.bit << shift, ranges)
        return Rule(rule.table, match, *rule[2:])

    def stamps(self, *, new: bool) -> list[Command]:
        """Return the commands that make each ingress stamp the new version, or the old one."""
        value = self.value if new else self.value ^ self.bit
        return [Stamp(switch, value, self.bit) for switch in self.ingresses]


class OneShot(CommitStrategy):
    """The commit strategy that puts an ingress's new rules in force by flipping a version bit.

    Each ingress has versions of its own, so that its update waits for no other switch.
    """

    def staged(
        self,
        draft: PlanDraft,
        switch: str,
        new: Sequence[Rule],
        first: Sequence[Command],
        last: Command,
    ) -> Command | None:
        """Return a one-shot update, or None if it would not help or no version bit is free.

        It does not help flows that are down, which would all wait for the last. Nor does it help a
        single flow, or where the inserts would take longer than modifies.
        """
        table = draft.net.tables[switch]
        is_slower = table.insert_cost(new[0].priority) > table.model.cost(Op.MODIFY, new[0])
        if draft.is_down or len(new) < 2 or is_slower:
            return None
        if (version := next_version(draft.net, [switch])) is None:
            return None
        tagged = [Install(switch, version.tag(rule)) for rule in new]
        return one_shot(tagged, [version], [last], beside=first)


def next_version(net: View, ingresses: Collection[str]) -> Version | None:
    """Return a version on a bit that these switches stamp alike, and none of their rules uses.

    Returns None while rules of 32 earlier updates are all still installed.
    """
    taken, stamped = 0, [underlay.versions(switch, net) for switch in ingresses]
    for switch, versions in zip(ingresses, stamped, strict=True):
        taken |= net.tables[switch].masks() >> field("versions").shift | versions ^ stamped[0]
    bit = next((1 << n for n in range(_BITS) if not taken >> n & 1), 0)
    return Version(bit, ~stamped[0] & bit, ingresses) if bit else None


def one_shot(
    tagged: Sequence[Install],
    versions: Sequence[Version],
    afterwards: Sequence[Command] = (),
    beside: Sequence[Command] = (),
) -> InOrder:
    """Return the plan that installs tagged rules, and then puts them all in force at once.

    They must outrank those that they replace and that stay in force. What they need goes in
    `beside` them. If a switch refuses or dies, the old policy stays in force, and the command
    fails.
    """
    forth, back = ([x for each in versions for x in each.stamps(new=new)] for new in (True, False))
    clear = InOrder([[Pause(DRAIN_S)], [Remove(*each[:2]) for each in tagged]])
    undo = InOrder([back, [clear]], otherwise=[clear])
    switch_over: list[Sequence[Command]] = [[*beside, *tagged], forth]
    later: list[Sequence[Command]] = [[Pause(DRAIN_S)], afterwards] if afterwards else []
    return InOrder([[InOrder(switch_over, otherwise=[undo])], *later])
