"""Caching what a program did with a frame, for traffic that repeats the same frames.

A program with no state gives the same output for the same frame, as long as its table lookups give
the same entries. So a repeat needs only those lookups, and no parsing. Counters and idle times move
just as they would have.
"""

from collections.abc import Callable
from functools import partial

from tcamlab.agent.engine import Engine, Output
from tcamlab.agent.engine.table import Entry, Table

_MAX_FRAMES = 1 << 14
_SIGNS_OF_STATE = (
    "epoch",
    "choices",
    "is_member(",
    "digests",
    "colour(",
    "_arrays[",
    "randint(",
    "sessions",
    "again.append",
)
"""Text whose presence in the generated code shows that a program has state."""

Lookup = Callable[[int], Entry | None]


class FrameCache:
    """A cache of outputs by frame. It replaces `engine.process`, unless the program has state."""

    def __init__(self, engine: Engine) -> None:
        self._run = engine.process
        self._known: dict[bytes, tuple[int, list[tuple[Lookup, int, Entry | None]], Output]] = {}
        self._lookups: list[tuple[Lookup, int, Entry | None]] = []
        if not any(word in engine.source for word in _SIGNS_OF_STATE) and not engine.groups:
            for name, table in engine.tables.items():
                table.on_modify = self._known.clear
                engine.intercept(name, partial(self._record, table))
            engine.process = self.process  # type: ignore[method-assign]

    def process(self, port: int, frame: bytes, now: float) -> Output:
        """Return a frame's cached output if its lookups are unchanged, or else run the program."""
        known = self._known.get(frame)
        if known is not None and known[0] == port:
            for lookup, key, entry in known[1]:
                if lookup(key) is not entry:
                    break
            else:
                for _, _, entry in known[1]:
                    if entry is not None:
                        entry.packets += 1
                        entry.bytes += len(frame)
                        entry.last_hit = now
                return known[2]
        self._lookups = []
        out = self._run(port, frame, now)
        if self._lookups:
            if len(self._known) >= _MAX_FRAMES:
                self._known.clear()
            self._known[frame] = port, self._lookups, out
        return out

    def _record(self, table: Table, key: int) -> Entry | None:
        entry = table.lookup(key)
        self._lookups.append((table.lookup, key, entry))
        return entry
