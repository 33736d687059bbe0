"""What an experiment is: a model of its settings, its default cases, a measurement, and plots."""

from collections.abc import (
    Callable,
    Coroutine,
    Iterable,
    Mapping,
    Sequence,
)
from dataclasses import dataclass, field
from itertools import product
from typing import Any, Generic, TypeVar

from tcamlab.core.errors import TcamlabError
from tcamlab.testbed.backends.dilation import CALLS_IN_A_SETUP
from tcamlab.testbed.network.options import Clock
from tcamlab.testbed.results.data import Result, Row, Run
from tcamlab.testbed.results.plots import Plot
from tcamlab.testbed.runner.case import Case
from tcamlab.testbed.runner.lab import Lab

C = TypeVar("C", bound=Case)


@dataclass(frozen=True)
class Experiment(Generic[C]):
    name: str
    description: str
    """Its first line is the summary."""
    case: type[C]
    cases: Sequence[Row]
    """The values of the columns that vary, for each default row."""
    measure: Callable[[C, Lab], Coroutine[Any, Any, Result] | Result]
    """A plain function calls `Lab.run` itself, as often as it needs."""
    plots: Callable[[Run], Iterable[Plot]]
    clocks: tuple[Clock, ...] = ("virtual", "live")
    live_cases: Sequence[Row] | None = None
    """Smaller cases, for where a machine could not run the others in real time."""
    live_defaults: Row = field(default_factory=dict)
    defaults: Row = field(default_factory=dict)
    """Of every case, in place of the model's own."""
    is_recorded: bool = True
    needs_mininet: bool = True
    """False if its live form is only gRPC on loopback, and so needs no root."""
    calls: float = CALLS_IN_A_SETUP
    """How many calls to a switch lie in the finest time that it measures, for `--dilate auto`."""
    implied: Mapping[str, Row] = field(default_factory=dict)
    """Choosing one of these settings narrows the columns given here, unless they are chosen too."""
    headline: Sequence[str] = ("setup_p99_ms", "outage_ms")
    """The columns that `sweep --assumed` judges by. If it has none of them, its first."""
    conclude: Callable[[Run], list[Row]] = lambda run: []
    """A short table that is worked out from the rows, and shown after them."""

    def plan(self, chosen: Mapping[str, Sequence[Any]], clock: Clock) -> tuple[list[C], list[str]]:
        """The cases to run, and the columns that tell them apart.

        A chosen value keeps the default cases that have it. If none has, it replaces theirs.
        """
        if clock not in self.clocks:
            raise TcamlabError(f"{self.name} runs only with --clock {self.clocks[0]}")
        is_live = clock == "live"
        narrowed = {
            k: v for key in chosen for k, v in self.implied.get(key, {}).items() if k not in chosen
        }
        defaults = self.live_cases if is_live and self.live_cases else self.cases
        defaults = [{k: v for k, v in case.items() if k not in narrowed} for case in defaults]
        base = {**narrowed, **self.defaults, **(self.live_defaults if is_live else {})}
        varied = list(dict.fromkeys(column for case in defaults for column in case))
        varied += [key for key in chosen if key not in varied and len(chosen[key]) > 1]
        keys = sorted(chosen, key=lambda key: varied.index(key) if key in varied else len(varied))
        planned: list[C] = []
        for values in product(*(chosen[key] for key in keys)):
            pool = [{**base, **case} for case in defaults]
            for key, value in zip(keys, values, strict=True):
                having = [case for case in pool if key in case and _same(case[key], value)]
                pool = having or [{**case, key: value} for case in pool]
            planned += [case for case in self._valid(pool) if case not in planned]
        return planned, varied

    def _valid(self, pool: list[Row]) -> list[C]:
        """A chosen value may not suit every default case, but it must suit one."""
        cases, refusals = [], []
        for values in pool:
            try:
                case = self.case.check(values, self.name)
            except TcamlabError as refusal:
                refusals.append(refusal)
                continue
            if case not in cases:
                cases.append(case)
        if not cases:
            raise refusals[0]
        return cases


def grid(**columns: Iterable[Any]) -> list[Row]:
    """Every combination, with the last column varying fastest."""
    return [dict(zip(columns, values, strict=True)) for values in product(*columns.values())]


def _same(default: object, given: object) -> bool:
    """`given` may be text from the command line."""
    if isinstance(default, bool):
        return str(given).lower() in (
            ("true", "yes", "on", "1") if default else ("false", "no", "off", "0")
        )
    if isinstance(default, int | float):
        try:
            return default == float(str(given))
        except ValueError:
            return False
    return default == given
