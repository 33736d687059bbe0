"""Where one case is measured: its loop, its seed, its networks, and their lag."""

import asyncio
from collections.abc import (
    AsyncIterator,
    Awaitable,
    Callable,
    Coroutine,
    Sequence,
)
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from pathlib import Path
from random import Random
from typing import Any, TypeVar

from tcamlab.controller import App
from tcamlab.core.clock.live_loop import run_live
from tcamlab.core.clock.virtual_loop import run_virtual
from tcamlab.core.errors import TcamlabError
from tcamlab.testbed.backends.factory import new_network
from tcamlab.testbed.network.lag import KINDS, Lag, Lags, lag_warnings, since
from tcamlab.testbed.network.network import Network
from tcamlab.testbed.network.options import STOCK, Clock, NetworkOptions, TargetName
from tcamlab.testbed.results.data import Result
from tcamlab.testbed.runner.case import Case
from tcamlab.testbed.topo.model import Topology

T = TypeVar("T")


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
