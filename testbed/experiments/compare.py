"""One workload under no technique, under each alone, and under all together.

A fat tree carries some long flows and a stream of short ones, which a 5 s timeout would keep in
the TCAMs until they overflow. Then the busiest link of the core fails. With no technique, the
controller routes on shortest paths, takes packet-ins as they come, and gives every rule 5 s.
"""

from collections.abc import Iterator
from typing import Annotated, Any

from pydantic import AfterValidator, Field

from tcamlab.core.errors import unknown
from tcamlab.testbed.experiments import scenario
from tcamlab.testbed.experiments.definition import Case, Experiment, Lab, ProfileName, Rate, grid
from tcamlab.testbed.runs.data import Result, Run
from tcamlab.testbed.runs.plots import Plot
from tcamlab.testbed.scenario.model import Scenario

_NONE = {"timeouts": "static:5s", "dispatch": "first-come"}
TECHNIQUES: dict[str, dict[str, Any]] = {
    "shadow": {"shadow": True},
    "mazu": {"mazu": "all"},
    "fabric": {"routing": "fabric"},
    "timeouts": {"timeouts": "steered"},
    "maestro": {"dispatch": "round-robin"},
}
_FAILURE_S, _DURATION_S = 4.5, 7


def _names(techniques: str) -> list[str]:
    names = {"none": [], "all": list(TECHNIQUES)}.get(techniques, techniques.split("+"))
    for name in set(names) - TECHNIQUES.keys():
        raise ValueError(unknown("technique", name, ["none", *TECHNIQUES, "all"]))
    return names


def _known(techniques: str) -> str:
    _names(techniques)
    return techniques


class CompareCase(Case):
    techniques: Annotated[str, AfterValidator(_known)] = "none"
    """none, all, or any of shadow, mazu, fabric, timeouts and maestro, joined by +."""
    profile: ProfileName = "bcm-1.0"
    topo: str = "fattree:4,5"
    tcam_size: Annotated[int, Field(ge=1)] = 256
    long_flows: Annotated[int, Field(ge=1, le=100_000)] = 30
    packets_per_s: Rate = 100
    """Of each long flow. An outage is known to within one gap between them."""
    short_flows_per_s: Rate = 180

    def scenario(self) -> Scenario:
        short = int(self.short_flows_per_s * (_DURATION_S - 0.5))
        values = {
            **self.model_dump(include={"profile", "topo", "tcam_size", *Case.model_fields}),
            **_NONE,
            "duration_s": _DURATION_S,
            "traffic": [
                {
                    "flows": self.long_flows,
                    "packets_per_s": self.packets_per_s,
                    "start_s": _FAILURE_S - 1,
                },
                {
                    "flows": short,
                    "packets": 2,
                    "arrivals_per_s": self.short_flows_per_s,
                },
            ],
            "events": [{"at_s": _FAILURE_S, "do": "link-down"}],
        }
        for name in _names(self.techniques):
            values.update(TECHNIQUES[name])
        return Scenario.check(values, "compare")


async def measure(case: CompareCase, lab: Lab) -> Result:
    return await scenario.measure(case.scenario(), lab)


def plots(run: Run) -> Iterator[Plot]:
    bars = {
        title: [(run.label(row), row[column] or 0) for row in run.rows]
        for title, column in (("flow setup, p99", "setup_p99_ms"), ("worst outage", "outage_ms"))
    }
    yield Plot("compare", "What each technique buys", "bars", bars, y_label="ms", log_y=True)
    yield from scenario.plots(run)


EXPERIMENT = Experiment(
    "compare",
    __doc__,
    CompareCase,
    grid(techniques=["none", *TECHNIQUES, "all"]),
    measure,
    plots,
    live_cases=grid(techniques=["none", "all"]),
    # A sixth of the short flows and of the TCAM, so that two cores can run twenty switches.
    live_defaults={"tcam_size": 43, "long_flows": 12, "packets_per_s": 20, "short_flows_per_s": 30},
)
