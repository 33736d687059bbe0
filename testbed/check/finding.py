"""What a check reports."""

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
    kind: Kind
    profile: str
    switch: str
    cost: str
    evidence: str
    remedy: str
    start_s: float
    end_s: float
    """Of the worst stretch, from the start of the traffic."""
    cost_ms: float = 0
    packets: int = 0
    """Lost, or for `table-full`, the updates that were refused."""
    saving_ms: float | None = None
    """What the remedy would save, where it saves time."""
    variant: str = ""

    @property
    def rank(self) -> tuple[int, int, float]:
        """Lost traffic is worse than refusals, and those are worse than lost time."""
        tier = min(get_args(Kind).index(self.kind) // 2, 2)
        return tier, -self.packets, -(self.saving_ms or self.cost_ms)


def span(seconds: float) -> str:
    return f"{seconds:,.1f} s" if seconds >= 10 else f"{1000 * seconds:,.0f} ms"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
