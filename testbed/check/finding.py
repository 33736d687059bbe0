"""A finding: one problem that a check reports, and helpers for wording it."""

from typing import Literal, NamedTuple, TypeAlias, get_args

Kind: TypeAlias = Literal[
    "loop",
    "black-hole",
    "table-full",
    "punt-drops",
    "displacement",
    "slow-modify",
    "small-writes",
    "polling",
]


class Finding(NamedTuple):
    """One problem at one switch, with its cost, evidence and remedy as sentences for the user."""

    kind: Kind
    profile: str
    switch: str
    cost: str
    evidence: str
    remedy: str
    start_s: float
    end_s: float
    """With `start_s`, the worst stretch, in seconds from the start of the traffic."""
    cost_ms: float = 0
    packets: int = 0
    """The packets lost, or for `table-full`, the updates refused."""
    saving_ms: float | None = None
    """The time that the remedy would save, if it saves time."""
    variant: str = ""

    @property
    def rank(self) -> tuple[int, int, float]:
        """The sort key, worst first: lost traffic, then refusals, then lost time."""
        tier = min(get_args(Kind).index(self.kind) // 2, 2)
        return tier, -self.packets, -(self.saving_ms or self.cost_ms)


def span(seconds: float) -> str:
    """Format a duration in milliseconds, or from 10 s up, in seconds."""
    return f"{seconds:,.1f} s" if seconds >= 10 else f"{1000 * seconds:,.0f} ms"


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, such as "1 flow" or "1,200 flows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
