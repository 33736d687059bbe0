"""Where a TCAM's entries lie, for a driver that keeps each priority's entries together.

An insert takes a free slot between its neighbours if there is one. Otherwise a free slot is brought
over from the nearer side, by moving one entry of each priority on the way. Which of several free
slots it takes is not public. We take the highest, so a table fills from its highest priority down.
"""

from bisect import bisect_left
from dataclasses import dataclass


@dataclass(slots=True)
class _Run:
    """The adjacent slots that hold the entries of one priority."""

    entries: int = 0
    holes: int = 0
    """The number of free slots among the entries."""


class Slots:
    """The layout of one table in a TCAM: a run of slots for each priority, and gaps between."""

    def __init__(self, count: int) -> None:
        self._ranks: list[int] = []
        self._runs: list[_Run] = []
        self._gaps = [count]
        """The number of free slots below each run, and above the last."""

    def moves(self, rank: int) -> int:
        """Return how many entries an insert at this rank has to move."""
        return self._nearest(rank)[0]

    def insert(self, rank: int) -> None:
        _, run, gap = self._nearest(rank)
        if run is not None:
            self._runs[run].holes -= 1
        elif gap is not None:
            self._gaps[gap] -= 1
        place = bisect_left(self._ranks, rank)
        if self._ranks[place : place + 1] != [rank]:
            self._ranks.insert(place, rank)
            self._runs.insert(place, _Run())
            self._gaps.insert(place + 1, 0)
        self._runs[place].entries += 1

    def delete(self, rank: int) -> None:
        run = self._runs[place := bisect_left(self._ranks, rank)]
        run.entries, run.holes = run.entries - 1, run.holes + 1
        if not run.entries:
            self._gaps[place] += run.holes + self._gaps[place + 1]
            del self._ranks[place], self._runs[place], self._gaps[place + 1]

    def _nearest(self, rank: int) -> tuple[int, int | None, int | None]:
        """Find the nearest free slot: return the moves needed, and the run or gap that has it.

        Both the run and the gap are None if the table is full.
        """
        runs, gaps, below = self._runs, self._gaps, bisect_left(self._ranks, rank)
        above = below + 1 if self._ranks[below : below + 1] == [rank] else below
        if above > below and runs[below].holes:
            return 0, below, None
        for moves in range(max(below, len(runs) - above) + 1):
            for run, gap in ((above + moves - 1, above + moves), (below - moves, below - moves)):
                if moves and 0 <= run < len(runs) and runs[run].holes:
                    return moves, run, None
                if 0 <= gap < len(gaps) and gaps[gap]:
                    return moves, None, gap
        return 0, None, None
