"""The controller's settings, the same on the command line, in scenario files and in Python."""

from typing import Annotated, Literal

from pydantic import Field

from tcamlab.core.settings import Settings

Dispatch = Literal[
    "round-robin", "shared-queue", "static-partition", "dynamic-partition", "first-come"
]


class ControllerOptions(Settings):
    routing: Literal["shortest"] = "shortest"
    """How flows are routed, unless `apps` is given."""
    apps: tuple[str, ...] = ()
    """Apps to run in place of routing: `learning`, `routing`, or a Python file."""
    timeouts: str = "static:60s"
    """The idle-timeout policy."""
    dispatch: Dispatch = "round-robin"
    """How workers share the switches' packet-ins."""
    weights: dict[str, Annotated[float, Field(ge=0.01, le=1000)]] = Field(default_factory=dict)
    """A switch's share of the controller under overload. The default is 1."""
    queue_size: Annotated[int, Field(ge=1, le=1_000_000)] = 512
    """Packet-ins that may wait for each switch."""
    batch_size: Annotated[int, Field(ge=0, le=100_000)] = 0
    """A fixed batch size, or 0 to adapt it."""
    delay_bound_ms: Annotated[float, Field(gt=0, le=10_000)] = 3
    """The longest that an adaptive batch should take."""
    workers: Annotated[int, Field(ge=0, le=64)] = 0
    """Processes that run the apps. With 0, the controller's own process does."""
    batch_cost_ms: Annotated[float, Field(ge=0, le=10_000)] = 0
    """A worker's service time for each batch, on top of what it really takes."""
    request_cost_ms: Annotated[float, Field(ge=0, le=10_000)] = 0
    """The same, for each packet-in."""
    seed: int = 1
