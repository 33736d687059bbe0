"""What an experiment is: a model of its settings, its default cases, a measurement, and plots."""

import asyncio
from collections.abc import (
    AsyncIterator,
    Awaitable,
    Callable,
    Coroutine,
    Iterable,
    Mapping,
    Sequence,
)
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from random import Random
from typing import Annotated, Any, Generic, Self, TypeVar

from pydantic import AfterValidator, Field, model_validator

from tcamlab.controller import App
from tcamlab.core.clock.live_loop import run_live
from tcamlab.core.clock.virtual_loop import run_virtual
from tcamlab.core.errors import TcamlabError
from tcamlab.core.files.settings import Settings
from tcamlab.core.model.profile import load_profile
from tcamlab.testbed.backends.dilation import CALLS_IN_A_SETUP
from tcamlab.testbed.backends.virtual import VirtualNetwork
from tcamlab.testbed.backends.wall import WallNetwork
from tcamlab.testbed.network.lag import KINDS, Lag, Lags, lag_warnings, since
from tcamlab.testbed.network.network import Network
from tcamlab.testbed.network.options import Clock, NetworkOptions, TargetName
from tcamlab.testbed.results.data import Result, Row, Run
from tcamlab.testbed.results.plots import Plot
from tcamlab.testbed.topo.model import Topology

MOST_PACKETS = 100_000_000
STOCK = "stock"
"""In place of a profile: BMv2 as it comes, with no agent."""


def _loads(name: str) -> str:
    if name != STOCK:
        load_profile(name)
    return name


ProfileName = Annotated[str, AfterValidator(_loads)]
Seconds = Annotated[float, Field(gt=0, le=86_400)]
Rate = Annotated[float, Field(gt=0, le=1e6)]
Delay = Annotated[float, Field(ge=0, le=10_000)]


def check_packets(count: float) -> None:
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
        """Then time has to be real."""
        return False


T = TypeVar("T")
C = TypeVar("C", bound=Case)


@dataclass
class Lab:
    """Where a case is measured."""

    clock: Clock = "virtual"
    seed: int = 1
    target: TargetName = "auto"
    dilation: float = 1
    trace: Path | None = None
    """Where its first network is recorded. Later ones are beside it."""
    networks: int = 0
    tolerance_ms: float = 0
    """A mean lag that is harmless to this measurement, if that is more than usual."""
    lags: dict[str, Lag] = field(default_factory=dict)
    """Of all that the case has measured live."""
    model_s: float = 0
    """How long its loops have run."""

    @property
    def is_live(self) -> bool:
        return self.clock != "virtual"

    def run(self, measuring: Coroutine[Any, Any, T]) -> T:
        """On a loop of its own, so that no measurement depends on another."""

        async def timed() -> T:
            time = asyncio.get_running_loop().time
            try:
                start, result = time(), await measuring
            except ExceptionGroup as group:  # of a TaskGroup, which would hide a clear error
                if all(isinstance(each, TcamlabError) for each in group.exceptions):
                    raise group.exceptions[0] from None
                raise
            self.model_s += time() - start
            return result

        return run_live(timed(), self.dilation) if self.is_live else run_virtual(timed())

    def rng(self, purpose: object = "") -> Random:
        return Random(f"{self.seed}/{purpose}")

    def options(self, case: Case, repeat: int = 0, **values: Any) -> NetworkOptions:
        ours = {"seed": self.seed + 1_000_003 * repeat, "target": self.target}
        delays = {"control_delay_ms": case.control_delay_ms, "link_delay_ms": case.link_delay_ms}
        return NetworkOptions.check({**ours, **delays, **values}, "the network")

    @asynccontextmanager
    async def network(
        self,
        options: NetworkOptions,
        topology: Topology | None = None,
        apps: Sequence[App] | None = None,
    ) -> AsyncIterator[Network]:
        if self.trace and options.profile != STOCK:
            self.networks += 1
            name = self.trace.name + f"-{self.networks}" * (self.networks > 1)
            options = options.model_copy(update={"trace": self.trace.with_name(name)})
        network = new_network(self.clock, options, topology)
        network.apps = apps
        async with network, self.watching(network.lags):
            yield network

    @asynccontextmanager
    async def watching(self, lags: Callable[[], Awaitable[Lags]]) -> AsyncIterator[None]:
        """Live, count the lag of this stretch toward the row's."""
        before = await lags() if self.is_live else {}
        yield
        for kind, lag in since(before, await lags()).items() if self.is_live else ():
            self.lags[kind] = lag.plus(self.lags[kind]) if kind in self.lags else lag

    def add_lag(self, result: Result) -> None:
        """Record how far the emulator fell behind the model, and whether that spoils the row."""
        times = [
            value
            for column, value in result.row.items()
            if column.endswith("_ms") and "planning" not in column and isinstance(value, float)
        ]
        for kind in KINDS:
            lag = self.lags.get(kind)
            result.row[f"{kind}_lag_ms"] = lag.mean_ms if lag and lag.samples else None
        result.samples["lag"] = [
            {"kind": kind, "lag_ms": lag_ms, "count": count}
            for kind, lag in self.lags.items()
            for lag_ms, count in sorted(lag.histogram.items())
        ]
        warnings = lag_warnings(
            self.lags, self.dilation, min(filter(None, times), default=0), self.tolerance_ms
        )
        result.row |= {"dilation": self.dilation, "spoiled": bool(warnings)}
        result.warnings += warnings


def new_network(clock: Clock, options: NetworkOptions, topology: Topology | None = None) -> Network:
    if clock == "virtual":
        return VirtualNetwork(options, topology)
    if clock == "wall":
        return WallNetwork(options, topology)
    # Imported here, so that the virtual clock runs where Mininet cannot.
    from tcamlab.testbed.backends.live.network import LiveNetwork
    from tcamlab.testbed.backends.live.stock import StockNetwork

    return (StockNetwork if options.profile == STOCK else LiveNetwork)(options, topology)


@dataclass(frozen=True)
class Experiment(Generic[C]):
    name: str
    description: str
    """Its first line is the summary."""
    case: type[C]
    cases: Sequence[Row]
    """The values of the columns that vary, for each default row."""
    measure: Callable[[C, Lab], Coroutine[Any, Any, Result] | Result]
    """A plain function calls `Lab.run` itself, as often as it needs."""
    plots: Callable[[Run], Iterable[Plot]]
    clocks: tuple[Clock, ...] = ("virtual", "live")
    live_cases: Sequence[Row] | None = None
    """Smaller cases, for where a machine could not run the others in real time."""
    live_defaults: Row = field(default_factory=dict)
    defaults: Row = field(default_factory=dict)
    """Of every case, in place of the model's own."""
    is_recorded: bool = True
    needs_mininet: bool = True
    """False if its live form is only gRPC on loopback, and so needs no root."""
    calls: float = CALLS_IN_A_SETUP
    """How many calls to a switch lie in the finest time that it measures, for `--dilate auto`."""
    implied: Mapping[str, Row] = field(default_factory=dict)
    """Choosing one of these settings narrows the columns given here, unless they are chosen too."""
    headline: Sequence[str] = ("setup_p99_ms", "outage_ms")
    """The columns that `sweep --assumed` judges by. If it has none of them, its first."""
    conclude: Callable[[Run], list[Row]] = lambda run: []
    """A short table that is worked out from the rows, and shown after them."""

    def plan(self, chosen: Mapping[str, Sequence[Any]], clock: Clock) -> tuple[list[C], list[str]]:
        """The cases to run, and the columns that tell them apart.

        A chosen value keeps the default cases that have it. If none has, it replaces theirs.
        """
        if clock not in self.clocks:
            raise TcamlabError(f"{self.name} runs only with --clock {self.clocks[0]}")
        is_live = clock == "live"
        narrowed = {
            k: v for key in chosen for k, v in self.implied.get(key, {}).items() if k not in chosen
        }
        defaults = self.live_cases if is_live and self.live_cases else self.cases
        defaults = [{k: v for k, v in case.items() if k not in narrowed} for case in defaults]
        base = {**narrowed, **self.defaults, **(self.live_defaults if is_live else {})}
        varied = list(dict.fromkeys(column for case in defaults for column in case))
        varied += [key for key in chosen if key not in varied and len(chosen[key]) > 1]
        keys = sorted(chosen, key=lambda key: varied.index(key) if key in varied else len(varied))
        planned: list[C] = []
        for values in product(*(chosen[key] for key in keys)):
            pool = [{**base, **case} for case in defaults]
            for key, value in zip(keys, values, strict=True):
                having = [case for case in pool if key in case and _same(case[key], value)]
                pool = having or [{**case, key: value} for case in pool]
            planned += [case for case in self._valid(pool) if case not in planned]
        return planned, varied

    def _valid(self, pool: list[Row]) -> list[C]:
        """A chosen value may not suit every default case, but it must suit one."""
        cases, refusals = [], []
        for values in pool:
            try:
                case = self.case.check(values, self.name)
            except TcamlabError as refusal:
                refusals.append(refusal)
                continue
            if case not in cases:
                cases.append(case)
        if not cases:
            raise refusals[0]
        return cases


def grid(**columns: Iterable[Any]) -> list[Row]:
    """Every combination, with the last column varying fastest."""
    return [dict(zip(columns, values, strict=True)) for values in product(*columns.values())]


def _same(default: object, given: object) -> bool:
    """`given` may be text from the command line."""
    if isinstance(default, bool):
        return str(given).lower() in (
            ("true", "yes", "on", "1") if default else ("false", "no", "off", "0")
        )
    if isinstance(default, int | float):
        try:
            return default == float(str(given))
        except ValueError:
            return False
    return default == given
