"""One-shot consistent updates (section 6.3, after Reitblatt et al.).

An ingress stamps each packet with its 32 `versions` bits, and the tunnel header carries them. An
update takes a bit that no rule mentions, and its rules ask for the value that the bit does not
have yet. So they lie idle until all are in. Then one write to each ingress flips the bit, and a
packet sees all of them or none. Unchanged rules are not rewritten.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from tcamlab.controller.commands import Command, InOrder, Install, Pause, Remove
from tcamlab.controller.flows import field
from tcamlab.controller.view import View
from tcamlab.core import program
from tcamlab.core.rules import Match, Rule

DRAIN_S = 0.25
"""Longer than any packet stays in the network."""
_BITS = 32


class Version(NamedTuple):
    old: int
    bit: int

    def tag(self, rule: Rule) -> Rule:
        """The rule, for packets of the new version only."""
        shift, (value, mask, ranges) = field("versions").shift, rule.match
        value |= (~self.old & self.bit) << shift
        return Rule(rule.table, Match(value, mask | self.bit << shift, ranges), *rule[2:])


def in_force(net: View) -> int:
    """The bits that most switches stamp. One that has just restarted has no rules, and no say."""
    votes = Counter(
        table.default(program.SETTINGS).args[0]
        for switch, table in net.tables.items()
        if len(table) and net.is_connected(switch)
    )
    return votes.most_common(1)[0][0] if votes else 0


def stamp(versions: int, net: View) -> list[Command]:
    return [
        Install(switch, program.settings(versions, table.default(program.SETTINGS).args[1]))
        for switch, table in net.tables.items()
        if net.is_connected(switch)
    ]


def next_version(net: View) -> Version | None:
    """None while rules of 32 earlier updates are all still installed."""
    mentioned = 0
    for table in net.tables.values():
        mentioned |= table.masks()
    mentioned >>= field("versions").shift
    free = (1 << n for n in range(_BITS) if not mentioned >> n & 1)
    return Version(in_force(net), bit) if (bit := next(free, 0)) else None


def one_shot(
    tagged: Mapping[str, Sequence[Rule]],
    version: Version,
    net: View,
    afterwards: Sequence[Command] = (),
) -> InOrder:
    """Put tagged rules in force at once. They must outrank the rules that they replace.

    If a switch refuses or dies, the old policy stays in force, and the command fails.
    """
    rules = [(switch, rule) for switch in tagged for rule in tagged[switch]]
    clear = InOrder([[Pause(DRAIN_S)], [Remove(*each) for each in rules]])
    undo = InOrder([stamp(version.old, net), [clear]], otherwise=[clear])
    switch_over: list[Sequence[Command]] = [
        [Install(*each) for each in rules],
        stamp(version.old ^ version.bit, net),
    ]
    later: list[Sequence[Command]] = [[Pause(DRAIN_S)], afterwards] if afterwards else []
    return InOrder([[InOrder(switch_over, otherwise=[undo])], *later])
