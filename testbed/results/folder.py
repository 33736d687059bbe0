"""Writing and reading run folders. docs/experiments.md describes the format.

The folder is brought up to date after every row, so an interrupted run keeps what it finished.
"""

import csv
import json
import shutil
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

from tcamlab.core.errors import TcamlabError
from tcamlab.core.files.owner import make_folder
from tcamlab.testbed.results.data import FORMAT, Result, Row, Run, round_floats

_STORED = ("experiment", "settings", "varied", "versions", "status", "warnings", "rows")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")


class RunFolder:
    """A `Run`, and the folder in which it is stored."""

    def __init__(self, path: Path, run: Run) -> None:
        self.path = path
        self.run = run

    @classmethod
    def create(cls, run: Run, out: Path | None) -> "RunFolder":
        """Make a run's folder: `out` if it is new or empty, or else one inside it or in runs/."""
        parent = out or Path("runs")
        with _writing(parent):
            for path in _candidates(parent, Path(run.experiment).stem, use_parent=out is not None):
                with suppress(FileExistsError):
                    make_folder(path)
                    (path / "run.json").touch(exist_ok=False)  # whoever makes it has the folder
                    break
        folder = cls(path, run)
        folder.save()
        return folder

    @classmethod
    def open(cls, path: Path) -> "RunFolder":
        """Read a stored run and its samples."""
        try:
            stored = json.loads((path / "run.json").read_text(encoding="utf-8-sig"))
            if stored["format"] != FORMAT:
                found = stored["format"]
                raise TcamlabError(f"{path} has format {found!r}; this release reads {FORMAT}")
            run = Run(**{key: stored[key] for key in _STORED})
            for table in sorted(path.glob("samples-*.csv")):
                run.samples[table.stem.removeprefix("samples-")] = _read_csv(table)
        except OSError as error:
            raise TcamlabError(f"{path} is not a run folder: {error.strerror}") from None
        except (ValueError, LookupError, TypeError, csv.Error) as error:
            raise TcamlabError(f"the run folder {path} is damaged: {error!r}") from None
        return cls(path, run)

    def add(self, result: Result) -> None:
        """Append a result's row, samples and warnings to the run, and save it."""
        run = self.run
        for table, samples in result.samples.items():
            rows = [round_floats({"row": len(run.rows), **sample}) for sample in samples]
            if rows:
                with _writing(self.path):
                    _append_csv(self.path / f"samples-{table}.csv", list(rows[0]), rows)
                run.samples.setdefault(table, []).extend(rows)
        run.rows.append(round_floats(result.row))
        run.warnings += result.warnings
        self.save()

    def clear(self) -> None:
        """Forget the rows, so that a resumed sweep can add them afresh."""
        with _writing(self.path):
            for table in self.run.samples:
                (self.path / f"samples-{table}.csv").unlink(missing_ok=True)
        self.run.rows, self.run.samples, self.run.warnings = [], {}, []

    def start_again(self, run: Run) -> None:
        """Hold another run in place of this one, whose rows and records are removed."""
        self.clear()
        shutil.rmtree(self.trace(0).parent, ignore_errors=True)
        self.run = run
        self.save()

    def save(self) -> None:
        """Rewrite rows.csv and run.json, each atomically."""
        run = self.run
        stored = {"format": FORMAT, **{key: getattr(run, key) for key in _STORED}}
        with _writing(self.path):
            draft = self.path / ".draft"
            draft.unlink(missing_ok=True)
            _append_csv(draft, run.columns, run.rows)
            draft.replace(self.path / "rows.csv")
            draft.write_text(json.dumps(stored, indent=1) + "\n")
            draft.replace(self.path / "run.json")

    def trace(self, row: int) -> Path:
        """Return the folder for a row's record of events."""
        return self.path.absolute() / "traces" / str(row)

    def write(self, name: str, text: str) -> Path:
        """Write a text file in the folder, and return its path."""
        with _writing(self.path):
            (self.path / name).write_text(text, encoding="utf-8")
        return self.path / name


def _candidates(parent: Path, name: str, *, use_parent: bool) -> Iterator[Path]:
    if use_parent and not (parent.exists() and any(parent.iterdir())):
        yield parent
    stem = f"{name}-{time.strftime('%Y%m%d-%H%M%S')}"
    for number in count(1):
        path = parent / (stem if number == 1 else f"{stem}-{number}")
        if not path.exists():
            yield path


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise TcamlabError(f"cannot write to {path}: {error.strerror}") from None


def _append_csv(path: Path, columns: Sequence[str], rows: Iterable[Row]) -> None:
    with path.open("a", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        if not file.tell():
            writer.writerow(map(_cell, columns))
        writer.writerows([_cell(row.get(column)) for column in columns] for row in rows)


def _cell(value: object) -> object:
    """Convert a value for CSV, quoting text that a spreadsheet would run as a formula."""
    if isinstance(value, bool):
        return str(value).lower()
    return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA_STARTS) else value


def _read_csv(path: Path) -> list[Row]:
    with path.open(newline="", encoding="utf-8-sig") as file:
        return [{key: _value(text) for key, text in row.items()} for row in csv.DictReader(file)]


def _value(text: str | None) -> Any:
    if not text:
        return None
    try:
        return json.loads(text)
    except ValueError:
        return text.removeprefix("'")
