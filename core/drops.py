"""Counting dropped packets by cause, and telling whoever follows single packets."""

from collections import Counter
from collections.abc import Callable
from typing import TypeAlias

DropListener: TypeAlias = Callable[[str, bytes], None]
"""Takes a cause and a frame. Of a packet that never arrives, the last cause given is the reason."""


class Drops:
    """Counts of dropped packets, by cause."""

    def __init__(
        self,
        listener: DropListener | None = None,
        on_counted: Callable[[str, str], None] | None = None,
    ) -> None:
        """`on_counted` takes each drop's cause, and its class if it was a punt that had one."""
        self.counts: Counter[str] = Counter()
        self._on_counted = on_counted
        self._listener = listener

    def add(self, cause: str, frame: bytes, lane: str = "") -> None:
        """Count a dropped packet. `lane` is the class of a punt."""
        self.counts[cause] += 1
        if self._on_counted:
            self._on_counted(cause, lane)
        self.presume_lost(cause, frame)

    def presume_lost(self, cause: str, frame: bytes) -> None:
        """Give the cause that applies if this is the last that is heard of a packet."""
        if self._listener:
            self._listener(cause, frame)
