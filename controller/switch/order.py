"""The order in which waiting changes are sent: a part that a technique can replace."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

from tcamlab.core.rules import Change

WriteOrder: TypeAlias = Callable[[Sequence[Change], int], Sequence[int]]
"""Given the waiting changes and the Writes in flight, picks the next Write's, by index."""


def as_they_come(waiting: Sequence[Change], in_flight: int) -> Sequence[int]:
    return range(len(waiting))
