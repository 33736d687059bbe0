"""Where a sweep's points run: on local processes, or on a Dask cluster."""

from collections.abc import Iterator, Sequence
from concurrent.futures import as_completed
from concurrent.futures.process import BrokenProcessPool
from typing import Any, NamedTuple

from tcamlab.core.errors import TcamlabError
from tcamlab.testbed.backends.mode import RunMode
from tcamlab.testbed.experiments import experiment_kind
from tcamlab.testbed.runner.plan import Plan
from tcamlab.testbed.runner.processes import process_pool


class Point(NamedTuple):
    """Plain data, with everything that a worker on another machine needs."""

    experiment: str
    case: dict[str, Any]
    mode: RunMode
    seed: int


PointResult = dict[str, Any]
"""A `row` and its `warnings`, or an `error`."""


def measure(point: Point) -> PointResult:
    try:
        experiment = experiment_kind(point.experiment)
        case = experiment.case.check(point.case, point.experiment)
        result = Plan(experiment, [case], [], point.mode, point.seed).measure(case)
    except Exception as error:
        return {"error": str(error) if isinstance(error, TcamlabError) else repr(error)}
    return {"row": result.row, "warnings": result.warnings}


def on_processes(points: Sequence[Point], jobs: int) -> Iterator[tuple[int, PointResult]]:
    """A process that dies breaks its whole pool, so the points that it might have held are then
    tried one at a time, to find the culprit."""
    left, suspects = list(range(len(points))), 0
    while left:
        batch, size = (left[:1], 1) if suspects else (list(left), jobs)
        try:
            with process_pool(size, "spawn") as pool:
                futures = {pool.submit(measure, points[index]): index for index in batch}
                for future in as_completed(futures):
                    outcome = future.result()
                    left.remove(futures[future])
                    yield futures[future], outcome
        except BrokenProcessPool:
            if suspects:
                yield left.pop(0), {"error": "its process died"}
            else:
                suspects = jobs + 2
        suspects = max(0, suspects - 1)


def on_dask(points: Sequence[Point], address: str) -> Iterator[tuple[int, PointResult]]:
    """The scheduler gives a dead worker's points to the others."""
    try:
        import distributed
    except ImportError:
        raise TcamlabError("--scheduler needs Dask: pip install 'tcamlab[dask]'") from None
    dask: Any = distributed
    try:
        client = dask.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise TcamlabError(f"no Dask scheduler answers at {address}: {error}") from None
    with client:
        futures = {client.submit(measure, point, pure=False): n for n, point in enumerate(points)}
        for future in dask.as_completed(futures, loop=client.loop):
            try:
                yield futures[future], future.result()
            except Exception as error:
                yield futures[future], {"error": repr(error)}
