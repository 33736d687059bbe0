"""The verdict on a run folder: its findings, its rows, and the HTML page that shows both."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from importlib.resources import files
from itertools import islice
from pathlib import Path
from typing import Any

import jinja2

from tcamlab.core.errors import TcamlabError
from tcamlab.core.files.owner import give_to_user
from tcamlab.core.record import FORMAT
from tcamlab.testbed.check.explain import explain
from tcamlab.testbed.check.finding import Finding, counted
from tcamlab.testbed.check.record import Record, find_records
from tcamlab.testbed.check.timeline import LANES, bars, write_perfetto
from tcamlab.testbed.network.external_controller import LOG
from tcamlab.testbed.results.data import Row, round_floats
from tcamlab.testbed.results.folder import RunFolder
from tcamlab.testbed.results.terminal import cell

MAX_BARS = 250_000
"""The most timeline bars that the page shows for one record."""
_MAX_OUTPUT = 1 << 16


class Verdict:
    """The result of checking every record in a folder. The records stay open until `stack` ends."""

    def __init__(self, folder: Path, stack: ExitStack) -> None:
        self.folder = folder
        self.run = RunFolder.open(folder).run if (folder / "run.json").exists() else None
        self.rows: list[Row] = self.run.rows if self.run else []
        self.warnings = list(self.run.warnings if self.run else ())
        self.records: dict[str, Record] = {}
        self.findings: list[tuple[Finding, str]] = []
        """Each finding with the name of its record, worst first."""
        self.spoiled: list[str] = []
        for path in find_records(folder):
            self._add(path, stack.enter_context(closing(Record(path))))
        self.findings.sort(key=lambda each: each[0].rank)

    @property
    def word(self) -> str:
        """The verdict in short: "clean", "findings" or "no verdict"."""
        if self.spoiled or (self.run and self.run.status != "complete"):
            return "no verdict"
        return "findings" if self.findings or self._failures else "clean"

    @property
    def _failures(self) -> list[str]:
        """Sentences on what went wrong on hardware, whether or not a finding explains it."""
        ideal = {r.get("variant"): r for r in self.rows if r.get("profile") == "ideal"}
        found = []
        for row in self.rows:
            usual = ideal.get(row.get("variant"), row).get("never_delivered") or 0
            if row.get("controller_failed"):
                found.append(f"The controller failed on {row['profile']}.")
            elif (silent := (row.get("never_delivered") or 0) - usual) > 0:
                flows = counted(silent, "more flow")
                found.append(f"On {row['profile']}, {flows} than on ideal never got through.")
        return found

    @property
    def in_words(self) -> str:
        """The verdict as sentences for the user."""
        if self.spoiled:
            return (
                f"No verdict: the machine did not keep up on {', '.join(self.spoiled)}. "
                "Run it on a quieter machine, with less traffic, or with --dilate."
            )
        if self.word == "no verdict" and self.run:
            return f"No verdict. Status: {self.run.status}."
        said = (
            f"{counted(len(self.findings), 'finding')}, worst first."
            if self.findings
            else "No findings."
        )
        return " ".join([*self._failures, said])

    def summary(self) -> dict[str, Any]:
        """Return the data that `--json` prints."""
        about: dict[str, Any] = {}
        if run := self.run:
            clock = run.settings.get("clock")
            about = {"experiment": run.experiment, "clock": clock, "settings": run.settings}
        return {
            "format": FORMAT,
            **about,
            "rows": self.rows,
            "findings": [round_floats(finding._asdict()) for finding, _ in self.findings],
            "verdict": self.word,
            "warnings": self.warnings,
        }

    def side_by_side(self) -> tuple[list[str], list[list[Any]]]:
        """Return the headings and cells of a table with a column for each row of the run."""
        if not self.run:
            return [], []
        shown = [c for c in self.run.columns if c not in self.run.varied and "_lag_" not in c]
        table = [[column, *(row.get(column) for row in self.rows)] for column in shown]
        return ["", *map(self.run.label, self.rows)], table

    def export(self, path: Path) -> None:
        """Write all the records to one trace file for Perfetto."""
        with _writing(path), path.open("w", encoding="ascii") as file:
            write_perfetto(self.records, file)

    def write_page(self, path: Path) -> None:
        """Write the HTML page of findings, timelines and controller output."""
        environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
        environment.filters["cell"] = cell
        environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
        template = environment.from_string((files(__package__) / "page.html").read_text("utf-8"))
        outputs = {name: _output(record.folder / LOG) for name, record in self.records.items()}
        timelines = {name: _timeline(record) for name, record in self.records.items()}
        with _writing(path):
            page = template.stream(verdict=self, outputs=outputs, timelines=timelines, lanes=LANES)
            page.dump(str(path), encoding="utf-8", errors="replace")

    def _add(self, path: Path, record: Record) -> None:
        index, _, repeat = path.name.partition("-")
        row = self.rows[int(index)] if index.isdecimal() and int(index) < len(self.rows) else None
        name = self.run.label(row) if self.run and row and self.run.varied else path.name
        if row and repeat:
            name += f" ({repeat})"
        self.records[name] = record
        if row and row.get("spoiled"):
            self.spoiled.append(name)
            return
        found, warnings = explain(record)
        variant = str((row or {}).get("variant", ""))
        self.findings += [(each._replace(variant=variant), name) for each in found]
        self.warnings += [each for each in warnings if each not in self.warnings]


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
        give_to_user(path)
    except OSError as error:
        raise TcamlabError(f"cannot write {path}: {error.strerror}") from None


def _output(path: Path) -> str:
    if not path.is_file():
        return ""
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - _MAX_OUTPUT))
        return file.read().decode(errors="replace")


def _timeline(record: Record) -> dict[str, Any]:
    """Return a record's bars for the page, by switch and lane.

    Each bar is its start and length in µs, and the index of its text.
    """
    switches: dict[str, dict[str, list[tuple[int, int, int]]]] = {n: {} for n in record.switches}
    texts: dict[str, int] = {}
    every = bars(record)
    for bar in islice(every, MAX_BARS):
        text = texts.setdefault(bar.text, len(texts))
        lane = switches.setdefault(bar.switch, {}).setdefault(bar.lane, [])
        lane.append((round(1e6 * bar.start), round(1e6 * bar.seconds), text))
    return {
        "switches": list(switches.items()),
        "texts": list(texts),
        "events": len(record),
        "cut": next(every, None) is not None,
    }
