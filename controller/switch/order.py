"""The order in which waiting changes are sent: a part that a technique can replace."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

from tcamlab.core.rules import Change

WriteOrder: TypeAlias = Callable[[Sequence[Change], int], Sequence[int]]
"""Given the waiting changes and the count of Writes in flight, returns the indexes to send next."""


def as_they_come(waiting: Sequence[Change], in_flight: int) -> Sequence[int]:
    """Return the indexes of all waiting changes, in order of arrival."""
    return range(len(waiting))
