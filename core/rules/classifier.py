"""Packet classification by tuple space search.

Rules that share a mask form one hash table, so a lookup costs a probe per distinct mask and not
one per rule. Masks are visited by their best priority, and the search stops when no later one can
win. That is fast while masks are few, as they are in real tables. Where they are many, a cache of
recent keys still answers established flows in one probe; any change empties it.
"""

from bisect import insort
from typing import Generic, TypeAlias, TypeVar

from tcamlab.core.rules import Match

T = TypeVar("T")

_CACHE_KEYS = 1 << 15


_Slot: TypeAlias = tuple[int, int, Match | None, T]
"""A rule in a bucket: its negated priority, serial number, match (if it has ranges) and item.

The least slot wins.
"""


class _Group(Generic[T]):
    """The rules of one mask. `ceiling` is never below their best priority."""

    __slots__ = ("buckets", "ceiling")

    def __init__(self, ceiling: int) -> None:
        self.ceiling = ceiling
        self.buckets: dict[int, list[_Slot[T]]] = {}


class Classifier(Generic[T]):
    """A map from a key to the item of its highest-priority match. The older of two equals wins."""

    __slots__ = ("_added", "_cache", "_groups", "_order", "_used_bits")

    def __init__(self) -> None:
        self._groups: dict[int, _Group[T]] = {}
        self._order: list[tuple[int, int, dict[int, list[_Slot[T]]]]] | None = []
        self._cache: dict[int, T | None] = {}
        self._used_bits = 0
        """The bits that any rule has matched on. Keys that agree in these share an answer."""
        self._added = 0

    def add(self, match: Match, priority: int, item: T) -> None:
        value, mask, ranges = match
        group = self._groups.get(mask)
        if group is None:
            group = self._groups[mask] = _Group(priority)
            self._used_bits |= mask
            self._order = None
        elif priority > group.ceiling:
            group.ceiling = priority
            self._order = None
        for shift, ones, _, _ in ranges:
            self._used_bits |= ones << shift
        self._added += 1
        slot = -priority, self._added, match if ranges else None, item
        if bucket := group.buckets.get(value):
            insort(bucket, slot)
        else:
            group.buckets[value] = [slot]
        if self._cache:
            self._cache.clear()

    def remove(self, match: Match, item: T) -> None:
        group = self._groups[match.mask]
        bucket = group.buckets[match.value]
        bucket[:] = [slot for slot in bucket if slot[3] is not item]
        if not bucket:
            del group.buckets[match.value]
        if not group.buckets:
            del self._groups[match.mask]
            self._order = None
        self._cache.clear()

    def lookup(self, key: int) -> T | None:
        """Return the item of the best rule that matches `key`, or None on a miss."""
        key &= self._used_bits
        cache = self._cache
        if key in cache:
            return cache[key]
        if self._order is None:
            self._order = sorted((-g.ceiling, mask, g.buckets) for mask, g in self._groups.items())
        best = None
        for floor, mask, buckets in self._order:
            if best is not None and floor > best[0]:
                break
            for slot in buckets.get(key & mask, ()):
                if slot[2] is None or slot[2].matches(key):
                    if best is None or slot < best:
                        best = slot
                    break
        if len(cache) >= _CACHE_KEYS:
            cache.clear()
        found = cache[key] = None if best is None else best[3]
        return found
