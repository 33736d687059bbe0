"""Running an experiment's cases, each on a loop of its own, so that no row depends on another."""

import platform
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

from tcamlab.agent.targets import bmv2
from tcamlab.core.errors import TcamlabError
from tcamlab.core.model.profile import load_profile, profile_names
from tcamlab.testbed.experiments.definition import STOCK, Case, Experiment, Lab
from tcamlab.testbed.lag import processor_ticks, steal_warnings
from tcamlab.testbed.live.requirements import check_live
from tcamlab.testbed.options import Clock, TargetName
from tcamlab.testbed.processes import process_pool
from tcamlab.testbed.runs.data import Result, Row, Run
from tcamlab.testbed.runs.folder import RunFolder
from tcamlab.testbed.runs.report import write_report
from tcamlab.testbed.sweep import summary


@dataclass(frozen=True)
class Plan:
    """An experiment whose settings have all been checked."""

    experiment: Experiment[Any]
    cases: Sequence[Case]
    varied: list[str]
    clock: Clock
    seed: int
    target: TargetName

    @classmethod
    def make(
        cls,
        experiment: Experiment[Any],
        chosen: Mapping[str, Sequence[Any]],
        clock: Clock = "virtual",
        seed: int = 1,
        target: TargetName = "auto",
    ) -> "Plan":
        cases, varied = experiment.plan(chosen, clock)
        if clock == "live" and not experiment.needs_mininet:
            target = "embedded"
        elif clock == "live":
            check_live()
            target = "bmv2" if bmv2.choose_target(target) == "bmv2" else "embedded"
        elif target == "bmv2":
            raise TcamlabError("BMv2 cannot run on the virtual clock: add --clock live")
        else:
            target = "embedded"
        if target != "bmv2" and any(getattr(case, "profile", "") == STOCK for case in cases):
            raise TcamlabError(f"profile {STOCK} is BMv2 with no agent: it needs live BMv2")
        return cls(experiment, cases, varied, clock, seed, target)

    def columns(self, case: Case) -> Row:
        values = case.model_dump(mode="json")
        return {column: values[column] for column in self.varied}

    def measure(self, case: Case) -> Result:
        lab, ticks = Lab(self.clock, self.seed, self.target), processor_ticks()
        measuring = self.experiment.measure(case, lab)
        result = measuring if isinstance(measuring, Result) else lab.run(measuring)
        result.row = {**self.columns(case), **result.row}
        if lab.is_live:
            lab.add_lag(result)
            result.warnings += steal_warnings(ticks, processor_ticks())
        name = " ".join(f"{key}={value}" for key, value in self.columns(case).items())
        result.warnings = [f"{name}: {each}" if name else each for each in result.warnings]
        return result

    def new_run(self) -> Run:
        settings: dict[str, Any] = {"clock": self.clock, "seed": self.seed, "target": self.target}
        dumps = [case.model_dump(mode="json") for case in self.cases]
        for key in dumps[0]:
            values = [dump[key] for dump in dumps]
            values = [value for index, value in enumerate(values) if value not in values[:index]]
            settings[key] = values if len(values) > 1 else values[0]
        # A user's profile may change or vanish, and the run must still say what it measured.
        for name in {dump.get("profile") for dump in dumps} - {None, STOCK, *profile_names()}:
            constants = {key: value for key, value, _ in load_profile(str(name)).constants()}
            settings.setdefault("profile_files", {})[name] = constants
        versions = {"python": platform.python_version()}
        versions |= {package: version(package) for package in ("tcamlab", "grpcio")}
        if self.clock == "live":
            versions["linux"] = platform.release()
        if self.target == "bmv2":
            versions["bmv2"] = bmv2.version()
        return Run(self.experiment.name, settings, self.varied, versions)

    def run(
        self,
        out: Path | None,
        starting: Callable[[Row], None] = lambda row: None,
        warnings: Iterable[str] = (),
        jobs: int = 1,
    ) -> RunFolder:
        """Measure every case into a new run folder. If interrupted, its status says so."""
        folder = RunFolder.create(self.new_run(), out)
        folder.run.warnings += warnings
        try:
            with self._results(jobs) as results:
                for case in self.cases:
                    starting(self.columns(case))
                    folder.add(next(results))
            folder.run.status = "complete"
        except (KeyboardInterrupt, SystemExit):
            folder.run.status = "interrupted"
        except Exception:
            folder.run.status = "stopped by an error"
            raise
        finally:
            folder.save()
            report(folder, self.experiment)
        return folder

    @contextmanager
    def _results(self, jobs: int) -> Iterator[Iterator[Result]]:
        """Virtual rows depend on nothing but their settings, so several can be made at once."""
        jobs = min(jobs, len(self.cases))
        if jobs < 2 or self.clock == "live" or sys.platform != "linux":
            yield map(self.measure, self.cases)
            return
        # Forked, so that the workers have this plan, and any trace that it has read.
        with process_pool(jobs, "fork", _PLAN.append, self) as pool:
            yield pool.map(_measure_case, range(len(self.cases)))


_PLAN: list[Plan] = []


def _measure_case(index: int) -> Result:
    return _PLAN[0].measure(_PLAN[0].cases[index])


def report(folder: RunFolder, experiment: Experiment[Any]) -> Path:
    draw = summary.plots if "seeds" in folder.run.settings else experiment.plots
    plots = draw(folder.run) if folder.run.rows else ()
    folder.run.conclusions = experiment.conclude(folder.run)
    return write_report(folder, experiment.description, plots)
