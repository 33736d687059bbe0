"""A token bucket that keeps no timer."""

import math


class TokenBucket:
    """A bucket of up to `burst` tokens that gains `rate` a second, or has no limit if None."""

    def __init__(self, rate: float | None, burst: float) -> None:
        self._interval = 1 / rate if rate else 0.0
        self._depth = burst * self._interval
        self._full_at = -math.inf

    def ready_at(self, tokens: float = 1) -> float:
        """Return the earliest time at which the bucket holds this many tokens."""
        return self._full_at - self._depth + tokens * self._interval

    def take(self, at: float, tokens: float = 1) -> None:
        """Take tokens at time `at`, without checking that the bucket holds them."""
        self._full_at = max(self._full_at, at) + tokens * self._interval
