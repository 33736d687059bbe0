"""The settings of one row of an experiment, and the checked types that they are made of."""

from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from tcamlab.core.files.settings import Settings
from tcamlab.core.model.profile import load_profile
from tcamlab.testbed.network.options import STOCK

MOST_PACKETS = 100_000_000


def _loads(name: str) -> str:
    if name != STOCK:
        load_profile(name)
    return name


ProfileName = Annotated[str, AfterValidator(_loads)]
Seconds = Annotated[float, Field(gt=0, le=86_400)]
Rate = Annotated[float, Field(gt=0, le=1e6)]
Delay = Annotated[float, Field(ge=0, le=10_000)]


def check_packets(count: float) -> None:
    """Refuse a row that would send too many packets ever to finish."""
    if count > MOST_PACKETS:
        raise ValueError(f"that is {count:,.0f} packets, and a row's limit is {MOST_PACKETS:,}")


class Case(Settings):
    """One row's settings."""

    control_delay_ms: Delay | None = None
    """Virtual or dilated time: one way between a switch and the controller. By default 0.15."""
    link_delay_ms: Delay | None = None
    """Virtual or dilated time: across a link. By default 0.02."""

    @model_validator(mode="after")
    def _ends_in_time(self) -> Self:
        rates = [
            value for name, value in self if name.endswith("_per_s") and isinstance(value, float)
        ]
        check_packets(max(rates, default=0) * getattr(self, "duration_s", 0))
        return self

    @property
    def runs_a_command(self) -> bool:
        """True if the case starts an external controller, which needs real time."""
        return False
