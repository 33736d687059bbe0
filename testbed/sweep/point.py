"""One point of a sweep, which is one case with one seed, and how a worker measures it."""

from typing import Any, NamedTuple

from tcamlab.core.errors import TcamlabError
from tcamlab.testbed.backends.mode import RunMode
from tcamlab.testbed.experiments import experiment_kind
from tcamlab.testbed.runner.plan import Plan


class Point(NamedTuple):
    """A case and a seed as plain data, with all that a worker on another machine needs."""

    experiment: str
    case: dict[str, Any]
    mode: RunMode
    seed: int


PointResult = dict[str, Any]
"""A `row` and its `warnings`, or an `error`."""


def measure(point: Point) -> PointResult:
    """Measure a point. Whatever goes wrong becomes the result's `error`."""
    try:
        experiment = experiment_kind(point.experiment)
        case = experiment.case.check(point.case, point.experiment)
        result = Plan(experiment, [case], [], point.mode, point.seed).measure(case)
    except Exception as error:
        return failure(error)
    return {"row": result.row, "warnings": result.warnings}


def failure(error: Exception) -> PointResult:
    return {"error": str(error) if isinstance(error, TcamlabError) else repr(error)}
