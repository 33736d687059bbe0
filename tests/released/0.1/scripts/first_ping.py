"""What the first packet of a flow pays on each kind of switch."""

from tcamlab.testbed import Testbed

for profile in ("software", "intel", "bcm-1.3", "bcm-1.0"):
    with Testbed(topo="linear:3", profile=profile) as net:
        first, second = net.ping("h1", "h3"), net.ping("h1", "h3")
        print(f"{profile:10} first {first:6.2f} ms, second {second:.2f} ms")
