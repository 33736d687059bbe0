"""Running a sweep. Its run folder also holds a file for each finished point, to resume from."""

import hashlib
import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, suppress
from pathlib import Path

from tcamlab.core.errors import TcamlabError
from tcamlab.testbed.results.data import Result, Row, Run
from tcamlab.testbed.results.folder import RunFolder
from tcamlab.testbed.results.intervals import summarise
from tcamlab.testbed.runner.plan import Plan, report
from tcamlab.testbed.sweep.assumed import ScaledConstant, scaled_constants
from tcamlab.testbed.sweep.pools import Point, PointResult

Pool = Callable[[Sequence[Point]], Iterator[tuple[int, PointResult]]]


class Sweep:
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
        self.folder = _resumed(run, out) or RunFolder.create(run, out)
        self._outcomes: dict[int, PointResult] = {}
        for index, point in enumerate(self._points):
            with suppress(OSError, ValueError):
                self._outcomes[index] = json.loads((self.folder.path / _file(point)).read_text())
        self.waiting = [n for n in range(len(self._points)) if n not in self._outcomes]

    def run(self, pool: Pool, finished: Callable[[Row], None]) -> RunFolder:
        """A point that fails is reported, and is tried again if the sweep is resumed."""
        status = "interrupted"
        try:
            outcomes = pool([self._points[index] for index in self.waiting])
            with suppress(KeyboardInterrupt, SystemExit), closing(outcomes):  # type: ignore[type-var]
                for place, outcome in outcomes:
                    index = self.waiting[place]
                    self._outcomes[index], point = outcome, self._points[index]
                    if "row" in outcome:
                        self.folder.write(_file(point), json.dumps(outcome))
                    finished({**self._columns(index), "seed": point.seed})
                failed = sum("error" in outcome for outcome in self._outcomes.values())
                status = f"{failed} points failed" if failed else "complete"
        finally:
            self._summarise(status)
        return self.folder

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
    """Each row's columns, and its case's settings."""
    return [(plan.columns(case), case.model_dump(mode="json")) for case in plan.cases]


def _with_scaled_constants(plan: Plan) -> list[tuple[Row, Row]]:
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


def _resumed(run: Run, out: Path | None) -> RunFolder | None:
    """`out` itself, if it holds this very sweep."""
    with suppress(TcamlabError):
        if out and (old := RunFolder.open(out)).run.experiment == run.experiment:
            is_same = (old.run.settings, old.run.versions) == (
                json.loads(json.dumps(run.settings)),
                run.versions,
            )
            return old if is_same else None
    return None


def _file(point: Point) -> str:
    # The dilation is left out, since a folder's points all have the same.
    named = point.experiment, point.case, point.mode.clock, point.seed, point.mode.target
    return f"point-{hashlib.sha256(json.dumps(named).encode()).hexdigest()[:16]}.json"
