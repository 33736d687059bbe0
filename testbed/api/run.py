"""Running experiments and scenarios from Python."""

from pathlib import Path
from typing import Any, NamedTuple

from tcamlab.testbed.backends.dilation import Dilate
from tcamlab.testbed.backends.mode import DEFAULT_CLOCK, ClockName, TargetName
from tcamlab.testbed.experiments import find_experiment
from tcamlab.testbed.results.data import Row
from tcamlab.testbed.results.terminal import say, show, table
from tcamlab.testbed.runner.plan import Plan
from tcamlab.testbed.scenario.experiment import from_scenario
from tcamlab.testbed.scenario.model import Scenario


class Outcome(NamedTuple):
    """What `run` measured, what it warns of, and where its report is."""

    rows: list[Row]
    warnings: list[str]
    report: Path

    def show(self) -> None:
        """Print it as `tcamlab experiment` would."""
        columns = list(dict.fromkeys(column for row in self.rows for column in row))
        show(table(columns, ([row.get(column) for column in columns] for row in self.rows)))
        show(*(f"warning: {warning}" for warning in self.warnings), f"report: {self.report}")


def run(
    what: Scenario | Path | str,
    *,
    clock: ClockName = DEFAULT_CLOCK,
    seed: int = 1,
    target: TargetName = "auto",
    dilate: Dilate | None = None,
    out: Path | str | None = None,
    **settings: Any,
) -> Outcome:
    """Run a scenario, a scenario file, or an experiment by name, into a new run folder.

    `settings` are as for `--set`, and a list gives a row for each of its values. On the live
    clock, `dilate` is `auto` by default.
    """
    experiment = from_scenario(what) if isinstance(what, Scenario) else find_experiment(str(what))
    chosen = {
        key: [
            str(each) if isinstance(each, Path) else each
            for each in (value if isinstance(value, list) else [value])
        ]
        for key, value in settings.items()
    }
    plan = Plan.make(experiment, chosen, clock, seed, target, dilate)
    say(*plan.forecast())
    folder = plan.run(Path(out) if out else None, say=say)
    if folder.run.status == "interrupted":
        raise KeyboardInterrupt
    return Outcome(folder.run.rows, folder.run.warnings, folder.path / "report.html")
