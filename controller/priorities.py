"""The bands of rule priorities, and who uses each.

The higher priority wins. docs/apps.md has the same table, for app authors.

| From | To | Used by | For |
|---|---|---|---|
| 1 | 999 | Routing, and apps | What applies where no flow's rule does |
| 1000 | 4999 | Routing | Flows and tunnels |
| 5000 | 2**31 - 1 | Apps | What must win over routing |
"""

FALLBACK = 1
"""The learning switch's rules. The fabric's pipes and offloaded rules count up from here."""
CORRECTION = 500
"""The fabric's rules that route round a failure."""
MISS = 600
"""The fabric's rules that keep its wide pipes from taking packets meant for the controller."""

FLOW = 1000
"""A flow's first rule. Those that supersede it count up from here.

Tunnels, which overlap no flow's rule, have it too, so that neither displaces the other on any
switch.
"""
LAST_FLOW = 4990
"""The highest that a superseding rule may reach."""
STEERED_BULK, STEERED_FLOW = 4992, 4994
"""Traffic engineering's rules. Each leaves room below it for rule offload's funnel."""
STEERED_TUNNEL = 4996
"""The tunnels of a `Steer`: above the rules of flows, which may not look at the label."""
REDIRECT = 4999
"""The fabric's rules that send packets on to a host that has moved."""

APPS = 5000
TOP = 2**31 - 1
