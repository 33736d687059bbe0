"""Running an experiment's cases, each on a loop of its own, so that no row depends on another."""

import logging
import platform
import shutil
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

from tcamlab.agent.targets import bmv2
from tcamlab.core.errors import TcamlabError
from tcamlab.core.model.profile import load_profile, profile_names
from tcamlab.testbed.backends import dilation
from tcamlab.testbed.backends.dilation import Dilate, Rehearsal
from tcamlab.testbed.backends.live.requirements import check_live
from tcamlab.testbed.backends.mode import (
    DEFAULT_CLOCK,
    VIRTUAL,
    Clock,
    ClockName,
    RunMode,
    TargetName,
)
from tcamlab.testbed.network.lag import processor_ticks, steal_warnings
from tcamlab.testbed.network.lockstep.command import Escaped
from tcamlab.testbed.network.lockstep.fork_server import fork_server
from tcamlab.testbed.network.options import STOCK
from tcamlab.testbed.results import intervals, sensitivity
from tcamlab.testbed.results.data import Result, Row, Run
from tcamlab.testbed.results.folder import RunFolder
from tcamlab.testbed.results.report import write_report
from tcamlab.testbed.runner.case import Case
from tcamlab.testbed.runner.experiment import Experiment
from tcamlab.testbed.runner.lab import Lab
from tcamlab.testbed.runner.processes import process_pool


@dataclass(frozen=True)
class Plan:
    """An experiment whose settings have all been checked."""

    experiment: Experiment[Any]
    cases: Sequence[Case]
    varied: list[str]
    """The columns that tell the cases apart."""
    mode: RunMode
    seed: int
    may_use_wall: bool = False
    """Whether to start again on the wall clock, if a controller cannot run on the virtual one."""
    _rehearsals: dict[str, Rehearsal] = field(default_factory=dict)

    @classmethod
    def make(
        cls,
        experiment: Experiment[Any],
        chosen: Mapping[str, Sequence[Any]],
        clock: ClockName = DEFAULT_CLOCK,
        seed: int = 1,
        target: TargetName = "auto",
        dilate: Dilate | None = None,
    ) -> "Plan":
        """Return the plan for a user's choices, or raise before anything has run."""
        cases, varied = experiment.plan(chosen, Clock.named(clock))
        mode = RunMode.resolve(
            clock,
            target,
            dilate,
            runs_a_command=any(case.command for case in cases),
            has_data_plane=experiment.needs_mininet,
            prefers_auto=True,
        )
        if mode.clock.uses_mininet and experiment.needs_mininet:
            check_live()
        if any(map(_is_stock, cases)):
            if mode.target != "bmv2":
                raise TcamlabError(f"profile {STOCK} is BMv2 with no agent: it needs live BMv2")
            if mode.dilate not in (1, "auto"):
                raise TcamlabError(f"profile {STOCK} is BMv2 with no agent, and cannot be slowed")
        return cls(experiment, cases, varied, mode, seed)

    def forecast(self, repeats: int = 1) -> list[str]:
        """Return lines that say how long a dilated run will take, or refuse one too long."""
        if self.mode.dilate == 1:
            return []
        if self.mode.dilate != "auto":  # at once, since a long case takes long even to rehearse
            stated_s = sum(getattr(case, "duration_s", 0) for case in self.cases)
            dilation.check_length(repeats * self.mode.dilate * stated_s)
        factors = [self._factor(case) for case in self.cases]
        if max(factors) == 1:
            return []
        wall_s = repeats * sum(
            n * self._rehearse(case).model_s for n, case in zip(factors, self.cases, strict=True)
        )
        dilation.check_length(wall_s)
        span = " to ".join(f"{n:g}" for n in dict.fromkeys((min(factors), max(factors))))
        takes = f"this will take about {dilation.in_words(wall_s)}"
        return [f"dilation {span}: {takes}; {dilation.NOT_SLOWED}"]

    def columns(self, case: Case) -> Row:
        """Return the values that tell this case from the plan's others."""
        values = case.model_dump(mode="json")
        return {column: values[column] for column in self.varied}

    def measure(
        self, case: Case, say: Callable[[str], None] = lambda line: None, trace: Path | None = None
    ) -> Result:
        """Measure one case. Its record goes in `trace`, and news of its progress to `say`."""
        if self.mode.clock.is_real_time:
            result = self._measure_live(case, say, trace)
        else:
            result = self._measure(case, Lab(self.mode, self.seed, trace))
        result.row = {**self.columns(case), **result.row}
        name = " ".join(f"{key}={value}" for key, value in self.columns(case).items())
        result.warnings = [f"{name}: {each}" if name else each for each in result.warnings]
        return result

    def new_run(self) -> Run:
        """Return a run with no rows yet, which holds the settings and the software's versions."""
        clock, target = self.mode.clock, self.mode.target
        settings: dict[str, Any] = {"clock": clock.value, "seed": self.seed, "target": target}
        if clock.is_real_time:
            settings["dilate"] = self.mode.dilate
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
        if clock.uses_mininet:
            versions["linux"] = platform.release()
        if target == "bmv2":
            versions["bmv2"] = bmv2.version()
        return Run(self.experiment.name, settings, self.varied, versions)

    def run(
        self,
        out: Path | None,
        starting: Callable[[Row], None] = lambda row: None,
        warnings: Iterable[str] = (),
        jobs: int = 1,
        say: Callable[[str], None] = lambda line: None,
        is_check: bool = False,
    ) -> RunFolder:
        """Measure every case into a new run folder. If interrupted, its status says so."""
        folder = RunFolder.create(self.new_run(), out)
        marks = {"check": True} if is_check else {}
        folder.run.warnings += warnings
        folder.run.settings |= marks
        try:
            try:
                self._fill(folder, starting, jobs, say)
            except Escaped as escape:
                if not self.may_use_wall:
                    raise
                on_wall = replace(self, mode=RunMode(Clock.WALL))
                folder.start_again(on_wall.new_run())
                folder.run.warnings.append(f"the controller runs on the wall clock: {escape.why}")
                folder.run.settings |= marks
                on_wall._fill(folder, starting, jobs, say)
            folder.run.status = "complete"
        except (KeyboardInterrupt, SystemExit):
            folder.run.status = "interrupted"
        except Exception:
            folder.run.status = "stopped by an error"
            raise
        finally:
            folder.save()
            if not is_check:  # which has a page of its own
                report(folder, self.experiment)
        return folder

    def _fill(
        self,
        folder: RunFolder,
        starting: Callable[[Row], None],
        jobs: int,
        say: Callable[[str], None],
    ) -> None:
        with ExitStack() as stack:
            commands = () if self.mode.clock.is_real_time else (c.command for c in self.cases)
            for command in filter(None, commands):
                with suppress(OSError):  # which the row that runs it will report
                    stack.enter_context(fork_server(*command, self.seed))
            results = stack.enter_context(self._results(jobs, say, folder))
            for case in self.cases:
                starting(self.columns(case))
                folder.add(next(results))

    def _measure(self, case: Case, lab: Lab) -> Result:
        measuring = self.experiment.measure(case, lab)
        return measuring if isinstance(measuring, Result) else lab.run(measuring)

    def _measure_live(self, case: Case, say: Callable[[str], None], trace: Path | None) -> Result:
        """Measure a case in real time. Under `auto`, repeat a spoiled row more slowly."""
        factor = self._factor(case)
        repeats = dilation.REPEATS if self.mode.dilate == "auto" and not _is_stock(case) else 0
        while True:
            if factor > 1:
                wall_s = factor * self._rehearse(case).model_s
                say(f"  at dilation {factor:g}, about {dilation.in_words(wall_s)}")
            lab = Lab(replace(self.mode, dilate=factor), self.seed, trace)
            ticks = processor_ticks()
            result = self._measure(case, lab)
            lab.add_lag(result)
            if not result.row["spoiled"]:
                return result
            slower = min(2 * factor, dilation.MAX_AUTO)
            if not repeats or slower == factor or slower * lab.model_s > dilation.LONGEST_RUN_S:
                result.warnings += steal_warnings(ticks, processor_ticks())
                return result
            say(f"  {result.warnings[-1]}")
            factor, repeats = slower, repeats - 1
            for spoiled in (trace, *trace.parent.glob(f"{trace.name}-*")) if trace else ():
                shutil.rmtree(spoiled, ignore_errors=True)

    def _factor(self, case: Case) -> float:
        if self.mode.dilate != "auto" or _is_stock(case):
            return 1 if self.mode.dilate == "auto" else self.mode.dilate
        return dilation.choose(
            "auto", self.mode.target, self._rehearse(case), self.experiment.calls
        )

    def _rehearse(self, case: Case) -> Rehearsal:
        """Run a case once on the virtual clock, to learn its length and its load."""
        if (key := case.model_dump_json()) not in self._rehearsals:
            lab, start = Lab(VIRTUAL, self.seed), time.process_time()
            logging.disable(logging.WARNING)  # the real run will say it all
            try:
                if case.command:
                    lab.model_s = getattr(case, "duration_s", 0)
                elif not _is_stock(case):
                    self._measure(case, lab)
            finally:
                logging.disable(logging.NOTSET)
            self._rehearsals[key] = Rehearsal(lab.model_s, time.process_time() - start)
        return self._rehearsals[key]

    @contextmanager
    def _results(
        self, jobs: int, say: Callable[[str], None], folder: RunFolder
    ) -> Iterator[Iterator[Result]]:
        """Give each case's result in order. On the virtual clock, several are measured at once."""
        jobs, rows = min(jobs, len(self.cases)), range(len(self.cases))
        traces = [folder.trace(row) if self.experiment.is_recorded else None for row in rows]
        if jobs < 2 or self.mode.clock.is_real_time or sys.platform != "linux":
            yield (self.measure(self.cases[row], say, traces[row]) for row in rows)
            return
        # Forked, so that the workers have this plan, and any trace that it has read.
        with process_pool(jobs, "fork", _PLAN.append, self) as pool:
            yield pool.map(_measure_case, rows, traces)


def _is_stock(case: Case) -> bool:
    return getattr(case, "profile", "") == STOCK


_PLAN: list[Plan] = []


def _measure_case(index: int, trace: Path | None) -> Result:
    return _PLAN[0].measure(_PLAN[0].cases[index], trace=trace)


def report(folder: RunFolder, experiment: Experiment[Any]) -> Path:
    """Work out a run's conclusions, write its report, and return the report's path."""
    draw = intervals.plots if "seeds" in folder.run.settings else experiment.plots
    good = folder.run.unspoiled()
    plots = draw(good) if good.rows else ()
    if "assumed" in folder.run.settings:
        plots, folder.run.conclusions = (), sensitivity.conclude(good, experiment.headline)
    else:
        folder.run.conclusions = experiment.conclude(good)
    return write_report(folder, experiment.description, plots)
