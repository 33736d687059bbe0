"""A live burst's rules are seen soon after they land, in whatever order the switch works."""

from collections import deque
from random import Random

import pytest

from tcamlab.testbed.experiments.mazu.probing import probe_order

BURST, FIRST_GROUP = 100, 20
PROBES_A_RULE, PROBES_IN_FLIGHT = 30, 2
UP = list(range(BURST))


def lateness(order, first_group):
    """For each rule, how many probes went out between its landing and the first to find it."""
    lands = {rule: PROBES_A_RULE * place for place, rule in enumerate(order, 1)}
    landed, flying = {}, deque()
    for at, rule in enumerate(probe_order(len(order), landed, first_group)):
        flying.append((at, rule))
        if len(flying) > PROBES_IN_FLIGHT:
            sent, found = flying.popleft()
            if sent >= lands[found]:
                landed.setdefault(found, sent)
    return [landed[rule] - lands[rule] for rule in order]


@pytest.mark.parametrize(
    ("order", "first_group"),
    [
        (UP, 0),
        (UP[::-1], 0),
        (UP, FIRST_GROUP),
        (UP[:FIRST_GROUP][::-1] + UP[FIRST_GROUP:][::-1], FIRST_GROUP),
        (UP[:5][::-1], FIRST_GROUP),
    ],
    ids=["up", "down", "up in groups", "down in groups", "less than a group"],
)
def test_each_rule_is_seen_well_before_the_next_lands(order, first_group):
    assert max(lateness(order, first_group)) < PROBES_A_RULE / 2


def test_a_switch_that_starts_midway_is_followed_once_it_is_found():
    late = lateness(UP[:70][::-1] + UP[70:], 0)
    assert max(late[10:]) < PROBES_A_RULE / 2


@pytest.mark.parametrize("seed", range(5))
def test_rules_that_land_in_any_order_are_seen_within_a_few_rounds(seed):
    assert max(lateness(Random(seed).sample(UP, BURST), 0)) < 4 * BURST
