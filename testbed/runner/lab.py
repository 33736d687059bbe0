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
from tcamlab.testbed.backends.mode import VIRTUAL, RunMode
from tcamlab.testbed.network.lag import KINDS, Lag, Lags, lag_warnings, since
from tcamlab.testbed.network.network import Network
from tcamlab.testbed.network.options import STOCK, Delays, NetworkOptions
from tcamlab.testbed.results.data import Result
from tcamlab.testbed.runner.case import Case
from tcamlab.testbed.topo.model import Topology

T = TypeVar("T")


@dataclass
class Lab:
    """What an experiment measures one case with: loops, seeded randomness and networks."""

    mode: RunMode = VIRTUAL
    seed: int = 1
    trace: Path | None = None
    """The folder for its first network's record. Later networks' folders are beside it."""
    networks: int = 0
    """How many networks it has recorded."""
    tolerance_ms: float = 0
    """A mean lag that is harmless to this measurement, if that is more than usual."""
    lags: dict[str, Lag] = field(default_factory=dict)
    """The lag of each kind, over all that the case has measured in real time."""
    model_s: float = 0
    """How long its loops have run."""

    def run(self, measuring: Coroutine[Any, Any, T]) -> T:
        """Run a measurement on a loop of its own, so that it depends on no other."""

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

        if self.mode.clock.is_real_time:
            return run_live(timed(), self.mode.factor())
        return run_virtual(timed())

    def rng(self, purpose: object = "") -> Random:
        """Return random numbers that depend only on the seed and `purpose`."""
        return Random(f"{self.seed}/{purpose}")

    def options(self, case: Case, repeat: int = 0, **values: Any) -> NetworkOptions:
        """Return a network's options: `values`, the case's delays, and a seed for this repeat."""
        seed = {"seed": self.seed + 1_000_003 * repeat}
        delays = case.model_dump(include=set(Delays.model_fields))
        return NetworkOptions.check({**seed, **delays, **values}, "the network")

    @asynccontextmanager
    async def network(
        self,
        options: NetworkOptions,
        topology: Topology | None = None,
        apps: Sequence[App] | None = None,
    ) -> AsyncIterator[Network]:
        """Run a network in this lab's mode, with its record kept and its lag counted."""
        if self.trace and options.profile != STOCK:
            self.networks += 1
            name = self.trace.name + (f"-{self.networks}" if self.networks > 1 else "")
            options = options.model_copy(update={"trace": self.trace.with_name(name)})
        network = new_network(self.mode, options, topology, apps)
        async with network, self.watching(network.lag.meters):
            yield network

    @asynccontextmanager
    async def watching(self, lags: Callable[[], Awaitable[Lags]]) -> AsyncIterator[None]:
        """Count the lag of a `with` block toward the row's. The virtual clock has none."""
        if not self.mode.clock.is_real_time:
            yield
            return
        before = await lags()
        yield
        for kind, lag in since(before, await lags()).items():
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
        factor = self.mode.factor()
        warnings = lag_warnings(
            self.lags, factor, min(filter(None, times), default=0), self.tolerance_ms
        )
        result.row |= {"dilation": factor, "spoiled": bool(warnings)}
        result.warnings += warnings
