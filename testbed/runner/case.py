"""The settings of one row of an experiment, and the checked types that they are made of."""

from pathlib import Path
from typing import Annotated, NamedTuple, Self

from pydantic import Field, model_validator

from tcamlab.testbed.network.options import Delays

MAX_PACKETS = 100_000_000


Seconds = Annotated[float, Field(gt=0, le=86_400)]
Rate = Annotated[float, Field(gt=0, le=1e6)]


def check_packets(count: float) -> None:
    """Refuse a row that would send too many packets ever to finish."""
    if count > MAX_PACKETS:
        raise ValueError(f"that is {count:,.0f} packets, and a row's limit is {MAX_PACKETS:,}")


class Command(NamedTuple):
    """An external controller's words, and the folder in which they are run."""

    words: tuple[str, ...]
    folder: Path


class Case(Delays):
    """One row's settings."""

    @model_validator(mode="after")
    def _ends_in_time(self) -> Self:
        rates = [
            value for name, value in self if name.endswith("_per_s") and isinstance(value, float)
        ]
        check_packets(max(rates, default=0) * getattr(self, "duration_s", 0))
        return self

    @property
    def command(self) -> Command | None:
        """The external controller that the case starts, if any."""
        return None
