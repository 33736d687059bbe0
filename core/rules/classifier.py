"""Packet classification by tuple space search.

Rules that share a mask form one hash table, so a lookup costs a probe per distinct mask and not
one per rule. Masks are visited by their best priority, and the search stops when no later one can
win. That is fast while masks are few, as they are in real tables. Where they are many, a cache of
recent keys still answers established flows in one probe; any change empties it.
"""

from bisect import insort
from typing import Generic, NamedTuple, TypeVar

from tcamlab.core.rules import Match

T = TypeVar("T")

_CACHE_KEYS = 1 << 15


class _Slot(NamedTuple, Generic[T]):
    rank: tuple[int, int]  # lower wins: negated priority, then age
    match: Match
    item: T


class _Group(Generic[T]):
    """The rules of one mask. `ceiling` is never below their best priority."""

    __slots__ = ("buckets", "ceiling", "mask")

    def __init__(self, mask: int, ceiling: int) -> None:
        self.mask = mask
        self.ceiling = ceiling
        self.buckets: dict[int, list[_Slot[T]]] = {}


class Classifier(Generic[T]):
    """Maps a key to the item of the highest-priority match. The older of two equals wins."""

    def __init__(self) -> None:
        self._groups: dict[int, _Group[T]] = {}
        self._order: list[_Group[T]] | None = []
        self._cache: dict[int, T | None] = {}
        self._added = 0

    def add(self, match: Match, priority: int, item: T) -> None:
        group = self._groups.get(match.mask)
        if group is None:
            group = self._groups[match.mask] = _Group(match.mask, priority)
            self._order = None
        elif priority > group.ceiling:
            group.ceiling = priority
            self._order = None
        self._added += 1
        slot = _Slot((-priority, self._added), match, item)
        insort(group.buckets.setdefault(match.value, []), slot)
        self._cache.clear()

    def remove(self, match: Match, item: T) -> None:
        group = self._groups[match.mask]
        bucket = group.buckets[match.value]
        bucket[:] = [slot for slot in bucket if slot.item is not item]
        if not bucket:
            del group.buckets[match.value]
        if not group.buckets:
            del self._groups[match.mask]
            self._order = None
        self._cache.clear()

    def lookup(self, key: int) -> T | None:
        cache = self._cache
        if key in cache:
            return cache[key]
        if len(cache) >= _CACHE_KEYS:
            cache.clear()
        found = cache[key] = self._search(key)
        return found

    def _search(self, key: int) -> T | None:
        if self._order is None:
            self._order = sorted(self._groups.values(), key=lambda group: -group.ceiling)
        best: _Slot[T] | None = None
        for group in self._order:
            if best is not None and group.ceiling < -best.rank[0]:
                break
            for slot in group.buckets.get(key & group.mask, ()):
                if not slot.match.ranges or slot.match.matches(key):
                    if best is None or slot.rank < best.rank:
                        best = slot
                    break
        return None if best is None else best.item
