"""Fail a link under 256 flows, without and with Mazu's techniques, and measure each outage.

    sudo make failover                          on Mininet
    .venv/bin/python scripts/failover.py virtual    in seconds, with no root

Copy it and change the events: "switch-down", "link-up", or a second failure during the update.
"""

import sys

from tcamlab.testbed import Event, Scenario, TcamlabError, Traffic, run

scenario = Scenario(
    topo="leafspine:2,4,16",
    profile="bcm-1.0",
    timeouts="static:60s",
    duration_s=12,
    # From each host of s1 to each host of s2.
    traffic=(Traffic(sources=("s1",), targets=("s2",), packets_per_s=4),),
    # With no nodes named, the link that most flows cross.
    events=(Event(at_s=4, do="link-down"),),
    variants={"plain": {}, "mazu": {"mazu": "all"}},
)

if __name__ == "__main__":
    try:
        run(scenario, clock="virtual" if "virtual" in sys.argv else "live").show()
    except TcamlabError as error:
        sys.exit(f"Error: {error}")
