"""Running a sweep. Its run folder also holds a file for each finished point, to resume from."""

import hashlib
import json
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from pathlib import Path

from pydantic import TypeAdapter

from tcamlab.core.errors import TcamlabError
from tcamlab.testbed.results.data import Result, Row, Run
from tcamlab.testbed.results.folder import RunFolder
from tcamlab.testbed.results.intervals import summarise
from tcamlab.testbed.runner.case import Case
from tcamlab.testbed.runner.plan import Plan, report
from tcamlab.testbed.runner.pools import Finished
from tcamlab.testbed.sweep.assumed import ScaledConstant, scaled_constants
from tcamlab.testbed.sweep.point import Point, PointResult, failure, measure

Pool = Callable[[Callable[[Point], PointResult], Sequence[Point]], Finished[PointResult]]


class Sweep:
    """A plan's cases, each with several seeds. `waiting` has the points not yet measured."""

    def __init__(self, plan: Plan, seeds: int, out: Path | None, *, assumed: bool = False) -> None:
        self._plan = plan
        self._cases = _with_scaled_constants(plan) if assumed else _as_given(plan)
        self._seeds = range(plan.seed, plan.seed + seeds)
        self._points = [
            Point(plan.experiment.name, settings, plan.mode, seed)
            for _, settings in self._cases
            for seed in self._seeds
        ]
        run = plan.new_run()
        run.settings["seeds"] = seeds
        if assumed:
            run.settings["assumed"], run.varied = True, ["constant", "factor", *run.varied]
        self.folder = _resumed(run, out, plan.experiment.case) or RunFolder.create(run, out)
        self._outcomes: dict[int, PointResult] = {}
        for index, point in enumerate(self._points):
            with suppress(OSError, ValueError):
                self._outcomes[index] = json.loads(
                    (self.folder.path / self._file(point)).read_text()
                )
        self.waiting = [n for n in range(len(self._points)) if n not in self._outcomes]

    def run(self, pool: Pool, finished: Callable[[Row], None]) -> RunFolder:
        """Measure the waiting points. One that fails is reported, and a resume tries it again."""
        status = "interrupted"
        try:
            outcomes = pool(measure, [self._points[index] for index in self.waiting])
            with suppress(KeyboardInterrupt, SystemExit), closing(outcomes):
                for place, found in outcomes:
                    outcome = failure(found) if isinstance(found, Exception) else found
                    index = self.waiting[place]
                    self._outcomes[index], point = outcome, self._points[index]
                    if "row" in outcome:
                        self.folder.write(self._file(point), json.dumps(outcome))
                    finished({**self._columns(index), "seed": point.seed})
                failed = sum("error" in outcome for outcome in self._outcomes.values())
                status = f"{failed} points failed" if failed else "complete"
        finally:
            self._summarise(status)
        return self.folder

    def _file(self, point: Point) -> str:
        """Return the name of a point's file, which is a hash of what it measures.

        It has only the settings that the folder was made with, in that order, so that a release
        with more settings finds the same files. A folder's points all have one dilation.
        """
        case = {key: point.case[key] for key in self.folder.run.settings if key in point.case}
        named = point.experiment, case, point.mode.clock, point.seed, point.mode.target
        return f"point-{hashlib.sha256(json.dumps(named).encode()).hexdigest()[:16]}.json"

    def _columns(self, index: int) -> Row:
        return self._cases[index // len(self._seeds)][0]

    def _summarise(self, status: str) -> None:
        folder, count = self.folder, len(self._seeds)
        folder.clear()
        for first in range(0, len(self._points), count):
            columns, rows, warnings = self._columns(first), [], []
            for index, seed in enumerate(self._seeds, first):
                outcome = self._outcomes.get(index, {})
                name = " ".join(
                    f"{key}={value}" for key, value in {**columns, "seed": seed}.items()
                )
                said = (
                    [f"failed: {outcome['error']}"]
                    if "error" in outcome
                    else outcome.get("warnings", ())
                )
                warnings += [f"{name}: {each}" for each in said]
                if "row" in outcome:
                    rows.append({"seed": seed, **outcome["row"]})
            measured = summarise([{k: v for k, v in row.items() if k != "seed"} for row in rows])
            if rows or warnings:
                folder.add(
                    Result({**columns, "seeds": len(rows), **measured}, {"points": rows}, warnings)
                )
        folder.run.status = status
        folder.save()
        report(folder, self._plan.experiment)


def _as_given(plan: Plan) -> list[tuple[Row, Row]]:
    """Return each row's columns, and its case's settings."""
    return [(plan.columns(case), case.model_dump(mode="json")) for case in plan.cases]


def _with_scaled_constants(plan: Plan) -> list[tuple[Row, Row]]:
    """Return the rows as given, and then once more for each assumed constant and factor."""
    given = _as_given(plan)
    changed = [
        ({**constant.columns, **columns}, constant.applied(settings))
        for columns, settings in given
        for constant in scaled_constants(settings)
    ]
    if not changed:
        raise TcamlabError("--assumed needs a profile with an assumed constant: --set profile=NAME")
    return [
        *(({**ScaledConstant().columns, **columns}, settings) for columns, settings in given),
        *changed,
    ]


def _resumed(run: Run, out: Path | None, model: type[Case]) -> RunFolder | None:
    """Return the folder `out`, if it holds this very sweep.

    A setting that the folder lacks, as one from an earlier release may, counts as its default.
    """
    defaults = {
        name: each.get_default(call_default_factory=True)
        for name, each in model.model_fields.items()
        if not each.is_required()
    }
    with suppress(TcamlabError):
        if out and (old := RunFolder.open(out)).run.experiment == run.experiment:
            is_same = _as_stored(defaults) | old.run.settings == _as_stored(run.settings)
            return old if is_same and old.run.versions == run.versions else None
    return None


def _as_stored(settings: Row) -> Row:
    """Return settings as they read back from run.json."""
    stored: Row = json.loads(TypeAdapter(Row).dump_json(settings))
    return stored
