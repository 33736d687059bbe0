"""Counting dropped packets by cause, and telling whoever follows single packets."""

from collections import Counter
from collections.abc import Callable
from typing import TypeAlias

DropListener: TypeAlias = Callable[[str, bytes], None]
"""Takes a cause and a frame. Of a packet that never arrives, the last cause given is the reason."""


class Drops:
    def __init__(self, listener: DropListener | None = None) -> None:
        self.counts: Counter[str] = Counter()
        self.on_counted: Callable[[str, str], None] | None = None
        """Takes each drop's cause, and its class if it was a punt that had one."""
        self._listener = listener

    def add(self, cause: str, frame: bytes, lane: str = "") -> None:
        self.counts[cause] += 1
        if self.on_counted:
            self.on_counted(cause, lane)
        self.unless_passed_on(cause, frame)

    def unless_passed_on(self, cause: str, frame: bytes) -> None:
        """Give the cause that applies if this is the last that is heard of a packet."""
        if self._listener:
            self._listener(cause, frame)
