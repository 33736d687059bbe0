"""Rule reordering (section 6.3): send waiting inserts in the order that the switch likes best."""

from collections.abc import Sequence
from itertools import groupby

from tcamlab.core.model.cost import cheapest_order
from tcamlab.core.model.profile import Profile
from tcamlab.core.rules import Change, Op


class Reorder:
    """The `WriteOrder` that sorts each run of waiting inserts into the cheapest priority order.

    Other changes keep their place, since a delete may be making room.
    """

    def __init__(self, profile: Profile) -> None:
        self._sign = cheapest_order(profile)
        self._is_paced = bool(profile.tcam.first_group) and self._sign < 0
        self._priority = 0

    def __call__(self, waiting: Sequence[Change], in_flight: int) -> Sequence[int]:
        order: list[int] = []
        for is_insert, run in groupby(range(len(waiting)), lambda n: waiting[n].op is Op.INSERT):
            if is_insert:
                order += sorted(run, key=lambda n: self._sign * waiting[n].rule.priority)
            else:
                order += run
        return self._paced(waiting, order, in_flight) if self._is_paced else order

    def _paced(self, waiting: Sequence[Change], order: list[int], in_flight: int) -> list[int]:
        """Return the leading part of `order` whose inserts have one priority, or nothing for now.

        This is for firmware that sorts whatever waits into the worst order. So a Write has one
        priority, and while the switch works on one, those that wait all have the same.
        """
        priorities = [waiting[n].rule.priority if waiting[n].op is Op.INSERT else 0 for n in order]
        priority = next(filter(None, priorities), self._priority)
        if priority < self._priority and in_flight > 1:
            return []
        self._priority = priority
        others = (place for place, each in enumerate(priorities) if each not in (0, priority))
        return order[: next(others, len(order))]
