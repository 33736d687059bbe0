"""One workload under simple baselines, under each technique alone, and under all together.

A fat tree carries some long flows and a stream of short ones. Then its busiest link fails, in the
core or at an edge. With `none`, the controller routes on shortest paths, takes packet-ins as they
come, and gives every rule 5 s. `fixed` is the same with the best of four timeouts, and `smarttime`
has that paper's policy. Those three need nothing but a flag, so gains are over the best of them.
`steered` is our own timeout policy.
"""

import math
from collections.abc import Iterator
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field

from tcamlab.core.errors import unknown
from tcamlab.core.model.profile import DEFAULT_PROFILE
from tcamlab.testbed.network.options import ProfileName
from tcamlab.testbed.results.data import Result, Row, Run, round_floats
from tcamlab.testbed.results.plots import Plot
from tcamlab.testbed.runner.case import Case, Rate
from tcamlab.testbed.runner.experiment import Experiment, grid
from tcamlab.testbed.runner.lab import Lab
from tcamlab.testbed.scenario import experiment as scenario
from tcamlab.testbed.scenario.model import Scenario

_NO_TECHNIQUE = {"timeouts": "static:5s", "dispatch": "first-come"}
TECHNIQUES: dict[str, dict[str, Any]] = {
    "shadow": {"shadow": True},
    "mazu": {"mazu": "all"},
    "fabric": {"routing": "fabric"},
    "smarttime": {"timeouts": "smarttime"},
    "steered": {"timeouts": "steered"},
    "maestro": {"dispatch": "round-robin"},
}
_ALIASES = {"timeouts": "steered"}
_BASELINES = ("none", "fixed", "smarttime")
_FIXED_TIMEOUTS = ("100ms", "500ms", "1s", "5s")
_MEASURES = {"setup": "setup_p99_ms", "outage": "outage_ms"}
_FAILURE_S, _DURATION_S = 4.5, 7


def _names(techniques: str) -> list[str]:
    names = {"none": [], "fixed": [], "all": list(TECHNIQUES)}.get(
        techniques, techniques.split("+")
    )
    names = [_ALIASES.get(name, name) for name in names]
    for name in set(names) - TECHNIQUES.keys():
        raise ValueError(unknown("technique", name, ["none", "fixed", *TECHNIQUES, "all"]))
    return names


def _check_techniques(techniques: str) -> str:
    _names(techniques)
    return techniques


class CompareCase(Case):
    """The settings of one row of `compare`."""

    techniques: Annotated[str, AfterValidator(_check_techniques)] = "none"
    """none, fixed, all, or any of shadow, mazu, fabric, smarttime, steered and maestro, with +."""
    profile: ProfileName = "bcm-1.0"
    link: Literal["core", "edge"] = "core"
    """Where the failing link is: in the core, or at an edge."""
    topo: str = "fattree:4,5"
    tcam_size: Annotated[int, Field(ge=1)] = 256
    long_flows: Annotated[int, Field(ge=1, le=100_000)] = 30
    packets_per_s: Rate = 100
    """The rate of each long flow. An outage is known to within one gap between packets."""
    short_flows_per_s: Rate = 180

    def scenario(self, **changes: Any) -> Scenario:
        """Return the scenario that this case runs, with `changes` to its settings."""
        short = int(self.short_flows_per_s * (_DURATION_S - 0.5))
        values = {
            **self.model_dump(include={"profile", "topo", "tcam_size", *Case.model_fields}),
            **_NO_TECHNIQUE,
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
            "events": [{"at_s": _FAILURE_S, "do": "link-down", "link": self.link}],
        }
        for name in _names(self.techniques):
            values.update(TECHNIQUES[name])
        return Scenario.check(values | changes, "compare")


def measure(case: CompareCase, lab: Lab) -> Result:
    """Run the case's scenario. For `fixed`, try each timeout, and return the best one's result."""
    if case.techniques != "fixed":
        return lab.run(scenario.measure(case.scenario(), lab))
    tried = {
        timeout: lab.run(scenario.measure(case.scenario(timeouts=f"static:{timeout}"), lab))
        for timeout in _FIXED_TIMEOUTS
    }
    gap_ms = 1000 / case.packets_per_s
    best = min(
        tried, key=lambda t: math.prod(_figure(tried[t].row, c, gap_ms) for c in _MEASURES.values())
    )
    tried[best].row["timeout"] = best
    # Setup and outage may have different best timeouts, and each gain is over its own best.
    for column in _MEASURES.values():
        known = [each.row[column] for each in tried.values() if each.row[column] is not None]
        tried[best].row[f"least_{column}"] = min(known, default=None)
    return tried[best]


def _figure(row: Row, column: str, gap_ms: float) -> float:
    """Return a row's value for comparison: infinite if it is unknown.

    An outage is known only to within the gap between packets, so none counts as less than that.
    """
    value = row.get(f"least_{column}", row[column])
    return math.inf if value is None else max(value, gap_ms if column == "outage_ms" else 0)


def _groups(run: Run) -> dict[str, list[Row]]:
    """Group the rows that differ only in their techniques."""
    groups: dict[str, list[Row]] = {}
    for row in run.rows:
        groups.setdefault(run.label(row, omit=["techniques"]), []).append(row)
    return groups


def conclude(run: Run) -> list[Row]:
    """Return the gain of all techniques over the best simple baseline, for each group of rows."""
    if not isinstance(rate := run.settings.get("packets_per_s"), float | int):
        return []
    found, gap_ms = [], 1000 / rate
    for label, rows in _groups(run).items():
        simple = [row for row in rows if row.get("techniques") in _BASELINES]
        ours = next((row for row in rows if row.get("techniques") == "all"), None)
        if ours is None or len(simple) < len(_BASELINES):
            continue
        conclusion: Row = {"case": label or "as set"}
        for name, column in _MEASURES.items():
            best = min(_figure(row, column, gap_ms) for row in simple)
            gain = best / max(_figure(ours, column, gap_ms), 1e-9)
            conclusion[f"baseline_{column}"] = best if math.isfinite(best) else None
            conclusion[f"all_{column}"] = ours[column]
            conclusion[f"{name}_gain"] = gain if 0 < gain < math.inf else None
        found.append(round_floats(conclusion))
    return found


def plots(run: Run) -> Iterator[Plot]:
    conclusions = conclude(run)
    gains = {
        title: [(row["case"], row[f"{name}_gain"]) for row in conclusions if row[f"{name}_gain"]]
        for name, title in (("setup", "flow setup, p99"), ("outage", "worst outage"))
    }
    if all(gains.values()):
        title = "All techniques, against the best simple baseline"
        yield Plot("gain", title, "bars", gains, y_label="times better")
    for name, column, title in (
        ("compare", "setup_p99_ms", "Flow setup, 99th percentile"),
        ("outage", "outage_ms", "Worst outage"),
    ):
        bars = run.bars(column, "techniques") if "techniques" in run.varied else {}
        yield Plot(name, title, "bars", bars, y_label="ms", log_y=True)
    if len(_groups(run)) == 1:
        yield from scenario.plots(run)


_ROWS = [*_BASELINES, "steered", "shadow", "mazu", "fabric", "maestro", "all"]

EXPERIMENT = Experiment(
    "compare",
    __doc__,
    CompareCase,
    grid(profile=["bcm-1.0", DEFAULT_PROFILE], link=["core", "edge"], techniques=_ROWS),
    measure,
    plots,
    live_cases=grid(techniques=["none", "all"]),
    implied={"techniques": {"profile": "bcm-1.0", "link": "core"}},
    conclude=conclude,
)
