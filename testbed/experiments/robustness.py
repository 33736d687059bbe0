"""How often each technique helps and how often it hurts, over many generated networks.

Each case draws a topology, the switches' profiles, a load and a fault. It is run with the default
settings, and again with one technique. A technique *loses* a case if it is clearly worse in flow
setup, in outage or in packets lost. It *wins* if it is clearly better in one, and loses in none.
Clearly is by over 25%, and by more than 1 ms, one gap between packets, or 0.1% of the packets.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from random import Random
from statistics import median
from typing import Annotated, Any, Literal

from pydantic import Field

from tcamlab.testbed.formats.topologies import load_topology
from tcamlab.testbed.network.options import ProfileName
from tcamlab.testbed.results.data import Result, Row, Run
from tcamlab.testbed.results.plots import Plot
from tcamlab.testbed.runner.case import Case
from tcamlab.testbed.runner.experiment import Experiment, grid
from tcamlab.testbed.runner.lab import Lab
from tcamlab.testbed.scenario import experiment as scenario
from tcamlab.testbed.scenario.model import Scenario

_PAIRS: dict[str, tuple[Row, Row]] = {
    "shadow": ({}, {"shadow": True}),
    "mazu": ({}, {"mazu": "all"}),
    "fabric": ({}, {"routing": "fabric"}),
    "all": ({}, {"shadow": True, "routing": "fabric", "mazu": "all"}),
    "steered": ({"timeouts": "static:5s"}, {}),
    "maestro": ({"dispatch": "first-come"}, {}),
}
"""For each technique, the settings without it and with it. The last two are on by default."""
_HARDWARE = ("bcm-1.0", "bcm-1.3", "intel")
_FAULTS = ("link", "flap", "switch", "move", "restart")
_DURATION_S, _FAULT_S, _PACKETS_PER_S = 4, 1.5, 25
_MARGIN = 1.25
_MEASURES = {
    "setup": ("setup_p99_ms", 1.0),
    "outage": ("outage_ms", 1000 / _PACKETS_PER_S),
    "loss": ("lost_fraction", 0.001),
}
"""For each measure, its column, and the least difference that counts."""


class RobustnessCase(Case):
    """The settings of one row of `robustness`."""

    technique: Literal["shadow", "mazu", "fabric", "all", "steered", "maestro"] = "all"
    cases: Annotated[int, Field(ge=1, le=10_000)] = 20
    profile: ProfileName | None = None
    """Every switch's profile. By default it is drawn, and a quarter of networks are mixed."""


def generate(rng: Random, profile: str | None = None) -> tuple[Row, dict[str, Any]]:
    """Draw a random case, and return a short description of it and its scenario's settings."""
    topo = rng.choice(
        [
            f"ring:{rng.randint(5, 8)},{rng.randint(3, 4)}",
            f"leafspine:{rng.randint(3, 6)},{rng.randint(2, 4)},{rng.randint(5, 7)}",
            f"fattree:4,{rng.randint(2, 3)}",
        ]
    )
    topology, drawn = load_topology(topo), rng.choice([*_HARDWARE, "mixed"])
    mixture = {name: rng.choice(_HARDWARE) for name in topology.switches}
    hardware = {"profiles": mixture} if (kind := profile or drawn) == "mixed" else {"profile": kind}
    rate, fault = rng.choice([15, 40, 100]), rng.choice(_FAULTS)
    pairs = len(topology.hosts) * (len(topology.hosts) - 1)
    short = {"flows": min(pairs, rate * (_DURATION_S - 1)), "packets": rng.randint(2, 4)}
    traffic = [
        {"flows": rng.choice([10, 30, 60]), "packets_per_s": _PACKETS_PER_S},
        {**short, "arrivals_per_s": rate, "packets_per_s": _PACKETS_PER_S},
    ]
    host = rng.choice(list(topology.hosts.values()))
    elsewhere = rng.choice([edge for edge in topology.edges() if edge != host.port.switch])
    cut = {"at_s": _FAULT_S, "do": "link-down", "link": rng.choice(["core", "edge"])}
    later_s = _FAULT_S + rng.uniform(0.3, 1)
    events = {
        "link": [cut],
        "flap": [cut, {"at_s": later_s, "do": "link-up"}],
        "switch": [{"at_s": _FAULT_S, "do": "switch-down", "nodes": [rng.choice(list(mixture))]}],
        "move": [{"at_s": _FAULT_S, "do": "move-host", "nodes": [host.name, elsewhere]}],
        "restart": [cut, {"at_s": later_s, "do": "restart-controller"}],
    }[fault]
    about = {"topo": topo, "profile": kind, "short_flows_per_s": rate, "fault": fault}
    settings = {"topo": topo, "duration_s": _DURATION_S, "traffic": traffic, "events": events}
    return about, {**settings, **hardware}


def verdict(without: Row, with_it: Row) -> Literal["win", "tie", "loss"]:
    """Judge a technique by the rows of one case without it and with it."""

    def is_worse(a: Row, b: Row) -> bool:
        return any(
            _value(a, column) > max(_MARGIN * _value(b, column), _value(b, column) + least * 1.001)
            for column, least in _MEASURES.values()
        )

    return "loss" if is_worse(with_it, without) else "win" if is_worse(without, with_it) else "tie"


def measure(case: RobustnessCase, lab: Lab) -> Result:
    """Run each generated case with and without the technique, and count wins, ties and losses."""
    samples = []
    for number in range(case.cases):
        about, settings = generate(lab.rng(number), case.profile)
        common = {**case.model_dump(include=set(Case.model_fields)), **settings}
        without, with_it = (
            _row(
                Scenario.check({**common, **each}, "robustness").model_dump_json(),
                lab.seed + number,
            )
            for each in _PAIRS[case.technique]
        )
        sample = {"case": number, **about, "verdict": verdict(without, with_it)}
        for name, (column, least) in _MEASURES.items():
            sample |= {f"without_{column}": without[column], column: with_it[column]}
            # Round tiny figures up to the least difference, or their ratio could be anything.
            before, after = (max(_value(row, column), least) for row in (without, with_it))
            sample[f"{name}_gain"] = before / after if math.isfinite(before + after) else None
        samples.append(sample)
    verdicts = [sample["verdict"] for sample in samples]
    row: Row = {
        "wins": verdicts.count("win"),
        "ties": verdicts.count("tie"),
        "losses": verdicts.count("loss"),
    }
    for name in _MEASURES:
        gains = [each[f"{name}_gain"] for each in samples if each[f"{name}_gain"] is not None]
        for statistic, label in ((min, "worst"), (median, "median"), (max, "best")):
            row[f"{name}_gain_{label}"] = statistic(gains) if gains else None
    return Result(row, {"cases": samples})


def _value(row: Row, column: str) -> float:
    """Return a row's figure, or infinity if it is unknown because flows never got through."""
    return math.inf if row[column] is None else float(row[column])


@lru_cache(maxsize=10_000)
def _row(settings: str, seed: int) -> Row:
    """Run a scenario given as JSON, and return its row. Cached, as techniques share baselines."""
    lab = Lab(seed=seed)
    return lab.run(scenario.measure(Scenario.model_validate_json(settings), lab)).row


def plots(run: Run) -> Iterator[Plot]:
    counts = {
        each: [(run.label(row), row[each]) for row in run.rows]
        for each in ("wins", "ties", "losses")
    }
    yield Plot("verdicts", "Cases that each technique wins and loses", "bars", counts, "", "cases")
    for name in _MEASURES:
        gains = run.series("cases", f"{name}_gain")
        yield Plot(
            name, f"Gain in {name}", "cdf", gains, "times better; below 1 is worse", log_x=True
        )


EXPERIMENT = Experiment(
    "robustness",
    __doc__,
    RobustnessCase,
    grid(technique=_PAIRS),
    measure,
    plots,
    clocks=("virtual",),
    headline=("setup_gain_median", "outage_gain_median"),
)
