"""Traffic for a network: datagrams, pings, load, and traces read or generated."""
