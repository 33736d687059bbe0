"""A token bucket that keeps no timer."""

import math


class TokenBucket:
    """Holds up to `burst` tokens and gains `rate` a second. With no rate it never runs out."""

    def __init__(self, rate: float | None, burst: float) -> None:
        self._interval = 1 / rate if rate else 0.0
        self._depth = burst * self._interval
        self._full_at = -math.inf

    def ready_at(self, tokens: float = 1) -> float:
        return self._full_at - self._depth + tokens * self._interval

    def take(self, at: float, tokens: float = 1) -> None:
        self._full_at = max(self._full_at, at) + tokens * self._interval
