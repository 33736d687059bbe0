"""Fail a link under 256 flows, without and with Mazu's techniques, and measure each outage.

    sudo make failover                          on Mininet
    .venv/bin/python scripts/failover.py virtual    in seconds, with no root

The gain holds on `bcm-1.0`, where a modify takes 30 ms or more. On `bcm-1.3` and `intel`, plain
routing is quick too, and the worst outages are the same.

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
        if "virtual" in sys.argv:
            run(scenario).show()
        else:  # outages of seconds need less dilation than "auto" would choose
            run(scenario, clock="live", dilate=8).show()
    except TcamlabError as error:
        sys.exit(f"Error: {error}")
