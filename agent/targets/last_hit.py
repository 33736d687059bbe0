"""Working out when a P4Runtime switch last hit an entry, from answers that are late and wrap."""

from dataclasses import dataclass
from typing import NamedTuple

from finsy.proto import p4r

from tcamlab.agent.targets.target import RuleUsage
from tcamlab.core.p4runtime import codec
from tcamlab.core.rules import Counts

# BMv2's idle notices come up to a second late, so the agent keeps the timers. But BMv2 tells an
# entry's time since its last hit only if the entry has a timeout, so each gets one of 24 days.
NEVER_NS = (2**31 - 1) * 1_000_000
# It works that time out in 32 bits of nanoseconds, so the answer is right only modulo 4.29 s.
_WRAP_NS = 2**32
WRAP_S = _WRAP_NS / 1e9
_ROUNDING_S = 0.003
_VAGUE_S = 0.02
_ZERO_COUNTS = Counts()


class TimeBounds(NamedTuple):
    """A moment that is known only to lie between two others, such as a call and its reply."""

    earliest: float
    latest: float

    def shifted(self, seconds: float) -> "TimeBounds":
        return TimeBounds(self.earliest + seconds, self.latest + seconds)


@dataclass(slots=True)
class LastHit:
    """The best estimate of when one entry was last hit, in wall time, and its counts.

    A hit is dated at its latest, so it can only seem later than it was: no rule expires early.
    """

    span: TimeBounds
    """The bounds on the time of the last hit, or until there is one, of the insert."""
    counts: Counts = _ZERO_COUNTS
    is_vague: bool = False
    """Whether the last answer was so slow that a new hit could pass for the old one."""

    def usage(self, dilation: float) -> RuleUsage:
        """Return the counts, and the latest possible time of the hit on the loop's clock."""
        return RuleUsage(self.counts, self.span.latest / dilation)

    def update(self, entry: p4r.TableEntry, read: TimeBounds) -> None:
        """Refine the estimate from an entry that the switch reported during the span `read`."""
        counts, idle_ns = (
            codec.decode_counts(entry.counter_data),
            entry.time_since_last_hit.elapsed_ns,
        )
        self.is_vague = False
        if idle_ns >= NEVER_NS:  # a packet that hits during the Read makes the time negative
            self.span = read
        elif idle_ns <= NEVER_NS - 2 * _WRAP_NS:
            self.span = read.shifted(-idle_ns / 1e9)
        elif not entry.HasField("counter_data"):
            self._compare(read.shifted(-(idle_ns % _WRAP_NS) / 1e9))
        elif counts != self.counts:
            self.span = read.shifted(-(idle_ns % _WRAP_NS) / 1e9)
        self.counts = counts

    def _compare(self, seen: TimeBounds) -> None:
        """Decide whether `seen` is a new hit or the known one, for an entry with no counter.

        It is the known hit if, moved some whole wraps earlier, it could have been.
        """
        wraps = round((sum(seen) - sum(self.span)) / 2 / WRAP_S)
        same = seen.shifted(-wraps * WRAP_S)
        earliest, latest = max(same[0], self.span[0]), min(same[1], self.span[1])
        if earliest > latest + _ROUNDING_S:
            self.span = seen
        else:
            self.is_vague = wraps > 0 and seen.latest - seen.earliest > _VAGUE_S
            if not wraps:  # if it is a new one after all, it is not dated too early
                self.span = TimeBounds(min(earliest, latest), max(seen.latest, self.span.latest))
