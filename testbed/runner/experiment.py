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
from tcamlab.testbed.backends.mode import Clock, ClockName
from tcamlab.testbed.results.data import Result, Row, Run
from tcamlab.testbed.results.plots import Plot
from tcamlab.testbed.runner.case import Case
from tcamlab.testbed.runner.lab import Lab

C = TypeVar("C", bound=Case)


@dataclass(frozen=True)
class Experiment(Generic[C]):
    """A measurement, with the settings that it takes, its default rows and its plots."""

    name: str
    description: str
    """The text of its report, whose first line is the summary."""
    case: type[C]
    cases: Sequence[Row]
    """The values of the columns that vary, for each default row."""
    measure: Callable[[C, Lab], Coroutine[Any, Any, Result] | Result]
    """Measures one case. If it is not async, it calls `Lab.run` itself, as often as it needs."""
    plots: Callable[[Run], Iterable[Plot]]
    clocks: tuple[ClockName, ...] = ("virtual", "live")
    live_cases: Sequence[Row] | None = None
    """Smaller cases, for where a machine could not run the others in real time."""
    live_defaults: Row = field(default_factory=dict)
    """Settings of every case on the live clock, in place of `defaults`."""
    defaults: Row = field(default_factory=dict)
    """Settings of every case, in place of the model's own defaults."""
    is_recorded: bool = True
    """Whether each row leaves a record of events."""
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

    def runs_on(self, clock: Clock) -> bool:
        return clock.value in self.clocks

    def plan(self, chosen: Mapping[str, Sequence[Any]], clock: Clock) -> tuple[list[C], list[str]]:
        """Return the cases to run, and the columns that tell them apart.

        A chosen value keeps the default cases that have it. If none has, it replaces theirs.
        """
        if not self.runs_on(clock):
            raise TcamlabError(f"{self.name} runs only with --clock {' or '.join(self.clocks)}")
        is_live = clock.uses_mininet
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
        """Return the cases whose settings are valid, or raise if there is none."""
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
    """Return every combination, with the last column varying fastest."""
    return [dict(zip(columns, values, strict=True)) for values in product(*columns.values())]


def _same(default: object, given: object) -> bool:
    """True if `given`, which may be text from the command line, means `default`."""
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
