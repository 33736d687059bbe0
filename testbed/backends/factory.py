"""Building a network on the backend that a run mode calls for."""

from collections.abc import Sequence

from tcamlab.controller import App
from tcamlab.testbed.backends.mode import RunMode
from tcamlab.testbed.backends.virtual import VirtualNetwork
from tcamlab.testbed.backends.wall import WallNetwork
from tcamlab.testbed.network.network import Network
from tcamlab.testbed.network.options import STOCK, NetworkOptions
from tcamlab.testbed.topo.model import Topology


def new_network(
    mode: RunMode,
    options: NetworkOptions,
    topology: Topology | None = None,
    apps: Sequence[App] | None = None,
) -> Network:
    """Return a network that has not started. `topology` and `apps` replace the options' own."""
    if not mode.clock.uses_mininet:
        return (WallNetwork if mode.clock.is_real_time else VirtualNetwork)(options, topology, apps)
    # Imported here, so that the other clocks run where Mininet cannot.
    from tcamlab.testbed.backends.live.network import LiveNetwork
    from tcamlab.testbed.backends.live.stock import StockNetwork

    backend = StockNetwork if options.profile == STOCK else LiveNetwork
    return backend(options, topology, apps, target=mode.target)
