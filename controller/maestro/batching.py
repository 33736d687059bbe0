"""How many packet-ins make a batch: Maestro's input batching threshold (section 3.3, figure 4).

Larger batches spread the fixed cost of running the apps, and make every request wait longer. The
threshold climbs while that raises throughput, turns round when it does not, and falls whenever a
batch takes longer than the delay bound.
"""

STEP = 10
_SMOOTHING = 0.2


class FixedBatching:
    """A batch size, `threshold`, that never changes."""

    def __init__(self, size: int) -> None:
        self.threshold = size

    def finished(self, size: int, seconds: float) -> None:
        """Learn from a batch of `size` that took `seconds`."""


class AdaptiveBatching(FixedBatching):
    """A batch size that climbs toward the best throughput, within a bound on a batch's time."""

    def __init__(self, delay_bound_s: float) -> None:
        super().__init__(STEP)
        self._delay_bound_s = delay_bound_s
        self._rising = True
        self._scores: dict[int, float] = {}  # smoothed requests a second, by batch size
        self._last_score = 0.0

    def finished(self, size: int, seconds: float) -> None:
        if size < self.threshold:  # the queues ran dry
            self._rising = False
        else:
            score = size / max(seconds, 1e-9)
            smoothed = self._scores.get(size, score)
            smoothed = self._scores[size] = smoothed + _SMOOTHING * (score - smoothed)
            if smoothed <= self._last_score:
                self._rising = not self._rising
            self._last_score = smoothed
            if seconds > self._delay_bound_s:
                self._rising = False
        self.threshold = max(STEP, self.threshold + (STEP if self._rising else -STEP))
