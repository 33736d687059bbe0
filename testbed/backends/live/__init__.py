"""Networks on the live clock: Mininet, veth links, and a process for each switch."""
