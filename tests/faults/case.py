"""A case of the fault test as plain data, so that it can be drawn, printed and made smaller."""

from random import Random
from typing import NamedTuple

TOPOLOGIES = ["ring:4", "ring:5", "ring:4,2", "leafspine:3,2", "leafspine:2,3,3", "fattree:4,1"]
PROFILES = ["bcm-1.0", "bcm-1.3", "intel", "shadowswitch-hw", "software"]
PROFILES += ["tofino", "hp-5406zl", "pica8-p3290"]
SUITED = {"tunnels": ["fe", "ro", "consistent"], "fabric": []}
EVICTING = ["steered", "smarttime", "random:300ms", "fifo:2s", "random:60s"]
EVENTS = ["link"] * 10 + ["switch"] * 4 + ["move"] * 3 + ["restart"] * 3


class Event(NamedTuple):
    after_s: float
    kind: str
    seed: int
    """Chooses what it happens to."""


class Case(NamedTuple):
    topo: str
    profile: str
    network: dict
    controller: dict
    mazu: list
    fault_chance: float
    """That a target fails a call."""
    events: list
    seed: int


def draw(seed):
    rng = Random(seed)
    routing = rng.choice(["shortest", "shortest", "tunnels", "tunnels", "fabric", "fabric", "path"])
    suited = ["rr", "supersede", "proxy", *SUITED.get(routing, ["fe"])]
    network = {"shadow": rng.random() < 0.3, "profiles": {"s2": rng.choice(PROFILES)}}
    if is_small := rng.random() < 0.3:
        network["tcam_size"] = rng.choice([24, 40] if routing == "fabric" else [12, 24])
    controller = {
        "routing": routing,
        "timeouts": rng.choice(EVICTING + ([] if is_small else ["static:60s"] * 2)),
        "dispatch": rng.choice(["round-robin", "shared-queue", "static-partition", "first-come"]),
        "workers": rng.choice([0, 2]),
    }
    events = [
        Event(rng.choice([0.002, 0.02, 0.2, 0.6]), rng.choice(EVENTS), rng.getrandbits(20))
        for _ in range(8)
    ]
    return Case(
        rng.choice(TOPOLOGIES),
        rng.choice(PROFILES),
        network,
        controller,
        _allowed(routing, [name for name in suited if rng.random() < 0.6]),
        rng.choice([0, 0, 0.01, 0.05]),
        events,
        rng.getrandbits(30),
    )


def _allowed(routing, mazu):
    return [name for name in mazu if name != "fe" or routing != "tunnels" or "ro" in mazu]


def smaller(case):
    """The case without one of its events, techniques or settings."""
    for field in ("events", "mazu"):
        items = getattr(case, field)
        for place in reversed(range(len(items))):
            less = case._replace(**{field: items[:place] + items[place + 1 :]})
            yield less._replace(mazu=_allowed(case.controller["routing"], less.mazu))
    if case.fault_chance:
        yield case._replace(fault_chance=0)
    for field in ("network", "controller"):
        values = getattr(case, field)
        for key in sorted(values.keys() - {"routing"}):
            yield case._replace(**{field: {k: v for k, v in values.items() if k != key}})


def shrink(case, fails):
    """A case that still fails, and from which nothing more can be taken."""
    while found := next(filter(fails, smaller(case)), None):
        case = found
    return case
