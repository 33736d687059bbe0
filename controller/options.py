"""The controller's settings, the same on the command line, in scenario files and in Python."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from tcamlab.core.errors import unknown
from tcamlab.core.files.settings import Settings

Routing = Literal["shortest", "tunnels", "fabric", "path", "flood"]
Dispatch = Literal[
    "round-robin", "shared-queue", "static-partition", "dynamic-partition", "first-come"
]

MAZU: dict[str, tuple[tuple[str, ...], str] | None] = {
    "fe": (("shortest", "tunnels", "path", "flood"), "it chooses a path for each flow"),
    "ro": (("tunnels",), "it moves an ingress's rules along their tunnels; use tunnels routing"),
    "rr": None,
    "supersede": (("shortest", "tunnels", "fabric", "path", "flood"), "it rewrites our flow rules"),
    "consistent": (("tunnels",), "a tunnel carries each packet's version; use tunnels routing"),
    "proxy": None,
}
"""Each technique, with the routing modes that it needs and why."""


class ControllerOptions(Settings):
    """The controller's settings: routing, techniques, apps, timeouts, dispatch and stated costs."""

    routing: Routing = "shortest"
    """How flows are routed, unless `apps` is given."""
    mazu: tuple[str, ...] = ()
    """Any of fe, ro, rr, supersede, consistent and proxy; or all, for all that suit the routing."""
    locator_bits: Annotated[int, Field(ge=1, le=31)] = 20
    """With fabric routing: the bits of a locator that name the edge switch."""
    host_bits: Annotated[int, Field(ge=1, le=31)] = 12
    """With fabric routing: the bits of a locator that name the host."""
    apps: tuple[str, ...] = ()
    """Apps to run in place of routing: `learning`, `routing`, `microte`, `two-level`, or a file."""
    timeouts: str = "steered"
    """The idle-timeout policy: steered, smarttime, static:5s, random:5s, fifo:5s, or a file."""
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
    """A worker's service time for each packet-in, on top of what it really takes."""
    repair_cost_ms: Annotated[float, Field(ge=0, le=10_000)] = 0
    """Added planning time for each rule after a change of topology."""
    write_cost_ms: Annotated[float, Field(ge=0, le=10_000)] = 0
    """The controller's added time for each Write."""
    write_cores: Annotated[int, Field(ge=1, le=1024)] = 1
    """How many plans pay the write cost in parallel, to model another controller. Ours has one."""
    seed: int = 1

    @model_validator(mode="before")
    @classmethod
    def _resolve_techniques(cls, values: Any) -> Any:
        """Expand `mazu` into its techniques, and refuse those that could not work together."""
        if not isinstance(values, dict):
            return values
        apps = values.get("apps")
        if (
            isinstance(apps, list | tuple)
            and _traffic_engineering_apps(apps)
            and "routing" not in apps
        ):
            values = {**values, "apps": ("routing", *apps)}  # routing carries what is not steered
        if not (given := values.get("mazu")):
            return values
        if not isinstance(given, list | tuple):
            given = str(given).replace("+", ",").split(",")
        names = [str(name).strip() for name in given if name != "none"]
        for name in set(names) - {*MAZU, "all"}:
            raise ValueError("mazu: " + unknown("technique", name, [*MAZU, "all"]))
        if values.get("apps") and "routing" not in values["apps"]:
            routing = "apps"
        else:
            in_tunnels = not {"ro", "consistent", "all"}.isdisjoint(names)
            routing = values.get("routing", "tunnels" if in_tunnels else "shortest")
            values = {**values, "routing": routing}
        suited = [name for name, needs in MAZU.items() if not needs or routing in needs[0]]
        for name in names:
            if needs := name not in suited and MAZU.get(name):
                instead = "apps of your own" if routing == "apps" else f"{routing} routing"
                raise ValueError(f"mazu {name} cannot work with {instead}: {needs[1]}")
        if routing == "tunnels" and "fe" in names and {"ro", "all"}.isdisjoint(names):
            raise ValueError(
                "mazu fe does nothing with tunnels routing unless ro is on too: "
                "the ingress has the same work on any path"
            )
        return {**values, "mazu": tuple(n for n in suited if n in names or "all" in names)}

    @model_validator(mode="after")
    def _check_combination(self) -> Self:
        if self.locator_bits + self.host_bits > 32:
            raise ValueError("locator_bits and host_bits share a label of 32 bits")
        if self.apps and "routing" not in self.apps and self.routing != "shortest":
            raise ValueError(f"{self.routing} routing runs only if `routing` is among the apps")
        if len(engineering := _traffic_engineering_apps(self.apps)) > 1:
            raise ValueError(f"{' and '.join(engineering)} would steer the same traffic")
        if engineering and self.routing == "fabric":
            raise ValueError(f"{engineering[0]} cannot work with the fabric, which has all labels")
        return self


def _traffic_engineering_apps(apps: Sequence[object]) -> list[str]:
    return [str(app) for app in apps if str(app).partition(":")[0] in ("microte", "two-level")]
