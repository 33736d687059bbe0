"""The interface of an idle-timeout policy, and the policies with one timeout for all.

Policies are pure: they see only what a controller can see, are told the time, and decide.
"""

from collections import OrderedDict
from collections.abc import Hashable
from random import Random
from typing import NamedTuple, TypeVar

T = TypeVar("T")

EVICTION_THRESHOLD = 0.95
"""The share of the TCAM above which SmartTime's policies evict."""


class Removal(NamedTuple):
    """How a flow's rule left the switch."""

    lifetime_s: float
    idle_s: float
    """Seconds since the rule's last packet. Unknown, and zero, for an evicted rule."""
    packets: int
    evicted: bool


class TimeoutPolicy:
    """Decides how long the flow rules of one switch live. Override `timeout`, and more if you wish.

    Before each call, the controller brings the attributes up to date.
    """

    def __init__(self, capacity: int | None, rng: Random) -> None:
        self.capacity = capacity
        """The TCAM's entries, or None if it has no limit."""
        self.rng = rng
        self.now = 0.0
        self.occupancy = 0
        """The number of rules in the TCAM, and not just of this policy's."""
        self.installed = InstalledFlows()

    def timeout(self, flow: Hashable) -> float:
        """Return the idle timeout, in seconds, for the rule of a flow that has just missed."""
        raise NotImplementedError

    def removed(self, flow: Hashable, removal: Removal) -> None:
        """Learn that a flow's rule has expired or been evicted."""

    def victim(self) -> Hashable | None:
        """Return an installed flow to evict, or None.

        It is asked after each insert, until it returns None.
        """
        return None

    def is_crowded(self) -> bool:
        """True if the TCAM is more than 95% full."""
        return self.capacity is not None and self.occupancy > EVICTION_THRESHOLD * self.capacity


class InstalledFlows:
    """The flows that have a rule, with the oldest or a random one to be had in constant time."""

    def __init__(self) -> None:
        self._places: dict[Hashable, int] = {}
        self._flows: list[Hashable] = []

    def __len__(self) -> int:
        return len(self._flows)

    def __contains__(self, flow: Hashable) -> bool:
        return flow in self._places

    def oldest(self) -> Hashable | None:
        return next(iter(self._places), None)

    def random(self, rng: Random) -> Hashable | None:
        return rng.choice(self._flows) if self._flows else None

    def add(self, flow: Hashable) -> None:
        if flow not in self._places:
            self._places[flow] = len(self._flows)
            self._flows.append(flow)

    def discard(self, flow: Hashable) -> None:
        place = self._places.pop(flow, None)
        if place is not None:
            last = self._flows.pop()
            if place < len(self._flows):
                self._flows[place] = last
                self._places[last] = place


class History(OrderedDict[Hashable, T]):
    """What a policy remembers of each flow. Past a bound, it forgets those longest unseen."""

    LIMIT = 1 << 16

    def put(self, flow: Hashable, value: T) -> None:
        """Store a flow's value, and mark the flow as the most recently seen."""
        self[flow] = value
        self.move_to_end(flow)
        if len(self) > self.LIMIT:
            self.popitem(last=False)


class Static(TimeoutPolicy):
    """One timeout, and no eviction: a full TCAM refuses new flows. SmartTime's P1."""

    def __init__(self, capacity: int | None, rng: Random, seconds: float) -> None:
        super().__init__(capacity, rng)
        self._seconds = seconds

    def timeout(self, flow: Hashable) -> float:
        return self._seconds


class RandomEviction(Static):
    """One timeout, and a random rule is evicted when the TCAM is crowded. SmartTime's P2."""

    def victim(self) -> Hashable | None:
        return self.installed.random(self.rng) if self.is_crowded() else None


class FifoEviction(Static):
    """One timeout, and the oldest rule is evicted when the TCAM is crowded."""

    def victim(self) -> Hashable | None:
        return self.installed.oldest() if self.is_crowded() else None
