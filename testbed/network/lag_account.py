"""The account of how far a network's emulation has fallen behind its model."""

from collections.abc import Callable, Mapping
from typing import Any

from tcamlab.core.clock.live_loop import dilation, timer_lag
from tcamlab.testbed.network.lag import Lags, lag_warnings, since
from tcamlab.testbed.network.stats import ReadStats


class LagAccount:
    """Gathers the lag meters of a network's switches, its controller and its own loop."""

    def __init__(
        self, read_stats: ReadStats, read_controller: Callable[[], list[Mapping[str, Any]]]
    ) -> None:
        """`read_controller` gives the meters of our controller and of its channels."""
        self._read_stats = read_stats
        self._read_controller = read_controller
        self._at_start: Lags = {}

    async def start(self) -> None:
        """Leave the lag so far, which is that of starting up, out of `warnings`."""
        self._at_start = await self.meters()

    async def meters(self) -> Lags:
        """Return a summary of every meter, by its kind."""
        stats = (await self._read_stats()).values()
        found = {
            kind: [each[f"{kind}_lag"] for each in stats if f"{kind}_lag" in each]
            for kind in ("write", "punt", "data")
        }
        return {**found, "controller": self._read_controller(), "source": [timer_lag().summary()]}

    async def warnings(self) -> list[str]:
        """Return a warning for each kind of lag that has spoiled timings since the start."""
        return lag_warnings(since(self._at_start, await self.meters()), dilation())
