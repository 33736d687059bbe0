"""Building the network that suits a clock."""

from tcamlab.testbed.backends.virtual import VirtualNetwork
from tcamlab.testbed.backends.wall import WallNetwork
from tcamlab.testbed.network.network import Network
from tcamlab.testbed.network.options import STOCK, Clock, NetworkOptions
from tcamlab.testbed.topo.model import Topology


def new_network(clock: Clock, options: NetworkOptions, topology: Topology | None = None) -> Network:
    if clock == "virtual":
        return VirtualNetwork(options, topology)
    if clock == "wall":
        return WallNetwork(options, topology)
    # Imported here, so that the virtual clock runs where Mininet cannot.
    from tcamlab.testbed.backends.live.network import LiveNetwork
    from tcamlab.testbed.backends.live.stock import StockNetwork

    return (StockNetwork if options.profile == STOCK else LiveNetwork)(options, topology)
