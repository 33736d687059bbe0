"""Letting time move while a `while` loop of the user's spins without waiting.

Each such loop counts its turns. After many turns with no wait, it compares the values that it reads
from one turn to the next. If they change, it is computing, which takes no model time. If they stay
the same, it is waiting for another thread or for the clock, and it dozes until something happens.
Nothing here depends on real time, so a busy machine gives the same result.
"""

from __future__ import annotations

import sys
from collections import deque
from contextlib import suppress
from datetime import datetime, timedelta
from itertools import count, islice
from numbers import Number
from random import Random, SystemRandom
from types import BuiltinMethodType, FrameType, FunctionType, GeneratorType, MethodType, ModuleType
from typing import Any

from .lines import is_users
from .scheduler import scheduler

_FREE_TURNS, _MOST_FREE_TURNS = 200, 100_000
_TURN_S = 1e-7
"""The cost of a turn of a long computation, if it may be waiting for another thread to end it."""
_SAME_TURNS = 3
_DEPTH, _BREADTH = 3, 16
_RECHECK_S, _RECHECK_TURNS = 0.01, 1000
"""A loop that only seems to stand still gets this many turns after each doze of this length."""

_TIMES = (float, datetime, timedelta)
_LEAST_NS = 10**11
"""A whole number above this is taken for a time in nanoseconds or milliseconds."""
_VALUES = (Number, str, bytes, type(None), *_TIMES)
_COLLECTIONS = (list, tuple, deque, bytearray, dict, set, frozenset)


class Loop:
    """One execution of a `while` loop, which `rewriting` makes call `turn` at each turn."""

    __slots__ = (
        *("_paths", "_awaits", "_obeys", "_left", "_allowed", "_progress"),
        *("_readings", "_polls", "_state", "_same", "_since"),
    )

    idle_tasks = 0
    """How many turns of loops that `await` have stood still since an event loop last looked."""

    def __init__(self, paths: tuple[tuple[str, ...], ...], awaits: bool, obeys: bool) -> None:
        """`paths` are the names that the loop reads, each with the attributes that it takes.

        With `obeys`, it ends on a condition that it does not assign, as another thread might.
        """
        self._paths, self._awaits, self._obeys = paths, awaits, obeys
        self._allowed, self._progress = _FREE_TURNS, -1
        self.restart()

    def restart(self) -> None:
        """Forget what has been seen, because the loop has got somewhere."""
        self._left, self._same = self._allowed, 0
        self._readings, self._polls = scheduler.readings, scheduler.polls
        self._state: object = None

    def turn(self) -> None:
        self._left -= 1
        if self._left < 0:
            self._look(sys._getframe(1))

    def _look(self, frame: FrameType) -> None:
        if self._progress != scheduler.current.progress:
            self._allowed, self._progress = _FREE_TURNS, scheduler.current.progress
            self.restart()
            return
        reads_clock = self._readings != scheduler.readings
        state = _Fingerprint(ignores_times=reads_clock).of_paths(self._paths, frame)
        if self._state is not None and state != self._state:
            if self._allowed == _MOST_FREE_TURNS:
                scheduler.begin()  # it may never end, and only a run can be stopped with its line
                if self._obeys and len(scheduler.strands) > 1:
                    scheduler.idle(_MOST_FREE_TURNS * _TURN_S)
            self._allowed = min(2 * self._allowed, _MOST_FREE_TURNS)
            self.restart()
            return
        if self._state is None:
            self._since = scheduler.now
        self._state, self._same = state, self._same + 1
        if self._same == _SAME_TURNS:
            scheduler.activity += 1  # it may have changed something before it came to rest
        if self._same >= _SAME_TURNS:
            self._rest(reads_clock)
        self._readings, self._polls = scheduler.readings, scheduler.polls

    def _rest(self, reads_clock: bool) -> None:
        self._allowed = _FREE_TURNS
        if self._awaits and Loop.idle_tasks < _RECHECK_TURNS:
            Loop.idle_tasks += 1  # other tasks may have work, which only the event loop knows
        elif reads_clock:
            doze(step_after(scheduler.now - self._since))
        elif self._polls != scheduler.polls:
            doze(_RECHECK_S)
        elif not doze(_RECHECK_S if self._paths else None):
            self._left = _RECHECK_TURNS


def doze(seconds: float | None) -> bool:
    """Wait until anything else happens, and return False if this much time passed first."""
    seen = scheduler.activity
    return scheduler.idle(seconds, lambda: scheduler.activity != seen)


def step_after(waited_s: float) -> float:
    """Return how far the clock may jump for a loop that has watched it for this long."""
    return min(waited_s / 10, max(1e-3, min(waited_s / 1000, 1e-2)))


class _Fingerprint:
    """Makes a value that differs if an object has changed, without running any of its code."""

    def __init__(self, *, ignores_times: bool) -> None:
        self._ignores_times = ignores_times

    def of_paths(self, paths: tuple[tuple[str, ...], ...], frame: FrameType) -> list[object]:
        local, found = frame.f_locals, []
        for name, *attributes in paths:
            value = local[name] if name in local else frame.f_globals.get(name)
            for attribute in attributes:
                value = _attributes(value).get(attribute, value)
            found.append(self._of(value, _DEPTH))
        return found

    def _of(self, value: Any, depth: int) -> object:
        kind: Any = type(value)
        if issubclass(kind, _VALUES):
            is_time = issubclass(kind, _TIMES) or (type(value) is int and value > _LEAST_NS)
            return None if is_time and self._ignores_times else (value,)
        if issubclass(kind, _COLLECTIONS):
            parts = value.values() if issubclass(kind, dict) else value
            is_ordered = depth > 0 and not issubclass(kind, (set, frozenset))
            shown = islice(parts, _BREADTH if is_ordered else 0)
            return len(value), [self._of(part, depth - 1) for part in shown]
        return [self._of(part, depth - 1) for part in _parts(value)] if depth else None


def _parts(value: Any) -> list[Any]:
    """Return the values that an object holds, or that a function of the user's can change."""
    kind = type(value)
    if kind is MethodType:
        return [value.__self__, value.__func__]
    if kind is GeneratorType and value.gi_frame:
        return list(value.gi_frame.f_locals.values())
    if issubclass(kind, Random) and not issubclass(kind, SystemRandom):
        return [hash(Random.getstate(value)[1])]
    if kind is count:
        return [repr(value)]
    if kind.__module__ == "builtins" and hasattr(kind, "__length_hint__"):
        return [value.__length_hint__()]
    if kind is BuiltinMethodType:
        return [value.__self__]
    if kind is FunctionType and is_users(value.__code__.co_filename):
        parts = [value.__globals__.get(name) for name in value.__code__.co_names]
        for cell in value.__closure__ or ():
            with suppress(ValueError):
                parts.append(cell.cell_contents)
        return parts
    return [] if issubclass(kind, (type, ModuleType)) else list(_attributes(value).values())


def _attributes(value: object) -> Any:
    try:
        return object.__getattribute__(value, "__dict__")
    except AttributeError:
        return {}
