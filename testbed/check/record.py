"""Reading a record of events. They are sorted on disk, so memory does not grow with the run."""

import json
import sqlite3
from collections.abc import Iterator
from functools import cache, cached_property
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from finsy.proto import p4r
from google.protobuf.message import DecodeError

from tcamlab.core.errors import TcamlabError
from tcamlab.core.model.cost import SwitchModel
from tcamlab.core.model.profile import Profile
from tcamlab.core.p4runtime.pipeline import Pipeline
from tcamlab.core.record import FORMAT, PATTERN
from tcamlab.core.rules import Action, Change, Match, Op, Range, Rule

RecordedEvent: TypeAlias = dict[str, Any]

_OPS = {op.name.lower(): op for op in Op}


class LoadedProgram(NamedTuple):
    """A switch's program, profile and table memories, as a `program` event records them."""

    pipeline: Pipeline
    profile: Profile
    memories: dict[str, Any]
    shadow: bool

    def new_model(self) -> SwitchModel:
        """Return a cost model of this switch, with empty tables."""
        widths = {name: table.key_bits for name, table in self.pipeline.schema.tables.items()}
        return SwitchModel(self.profile, self.memories, widths)


class Record:
    """The events that one run recorded in a folder, in a temporary database for querying."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._db = sqlite3.connect("")  # a temporary file
        self._db.execute("CREATE TABLE events (event, switch, t, effect, line)")
        for path in sorted(folder.glob(PATTERN)):
            self._db.executemany("INSERT INTO events VALUES (?, ?, ?, ?, ?)", _rows(path))
        self._db.execute("CREATE INDEX places ON events (switch, t)")
        self._pipeline = cache(self._read_pipeline)

    def close(self) -> None:
        self._db.close()

    def __len__(self) -> int:
        return int(self._db.execute("SELECT count(*) FROM events").fetchone()[0])

    def each(
        self,
        *kinds: str,
        switch: str | None = None,
        by: str = "t",
        between: tuple[float, float] | None = None,
    ) -> Iterator[RecordedEvent]:
        """Iterate over the events of these kinds, or of all kinds if none is given.

        They come in order of arrival, or with `by="effect"`, of when the data plane changed.
        """
        tests: dict[str, Any] = {f"event IN ({','.join('?' * len(kinds))})": kinds} if kinds else {}
        tests |= {"switch = ?": [switch]} if switch else {}
        tests |= {"t BETWEEN ? AND ?": between} if between else {}
        query = f"SELECT line FROM events WHERE {' AND '.join(tests) or 1} ORDER BY {by}, rowid"
        found = self._db.execute(query, [each for values in tests.values() for each in values])
        return (json.loads(line) for (line,) in found)

    def first(self, kind: str, switch: str | None = None) -> RecordedEvent | None:
        return next(self.each(kind, switch=switch), None)

    @cached_property
    def switches(self) -> list[str]:
        """The names of the switches that have events, with s2 before s10."""
        found = self._db.execute("SELECT DISTINCT switch FROM events WHERE switch IS NOT NULL")
        return sorted((name for (name,) in found), key=lambda name: (len(name), name))

    @cached_property
    def origin(self) -> float:
        """The zero of the times shown to users: the start of the traffic, or else of the record."""
        start = self.first("traffic") or self.first("start")
        return float(start["t"]) if start else 0

    def at(self, t: float) -> str:
        """Format a recorded time as seconds since `origin`."""
        return f"{t - self.origin:.2f} s"

    def loaded(self, event: RecordedEvent) -> LoadedProgram:
        """Return the program that a `program` event loaded."""
        profile = Profile.check(event["profile"], str(self.folder))
        return LoadedProgram(
            self._pipeline(event["file"]), profile, event["tables"], event["shadow"]
        )

    def _read_pipeline(self, name: str) -> Pipeline:
        try:
            data = (self.folder / Path(name).name).read_bytes()
            return Pipeline.from_config(p4r.ForwardingPipelineConfig.FromString(data))
        except (OSError, DecodeError) as error:
            raise TcamlabError(f"the record in {self.folder} has lost {name}: {error}") from None


def change_of(event: RecordedEvent) -> Change:
    """Return the rule change that an expiry or a table update records."""
    ranges = tuple(Range(*each) for each in event.get("ranges", ()))
    match = Match(int(event.get("value", "0"), 16), int(event.get("mask", "0"), 16), ranges)
    action = Action(event["action"], tuple(event["arguments"]))
    rule = Rule(event["table"], match, event["priority"], action, is_default="default" in event)
    return Change(_OPS[event.get("op", "delete")], rule)


def describe(event: RecordedEvent, loaded: LoadedProgram | None) -> str:
    """Describe an update or an expiry in a few words."""
    if "table" not in event:
        return f"{event['op']} {event['entity']}"
    rule = change_of(event).rule
    table = loaded and loaded.pipeline.schema.tables.get(rule.table)
    key = "default" if rule.is_default else table.describe(rule.match) if table else ""
    name, args = rule.action
    action = f" => {name}({', '.join(map(str, args))})" if name and name[0] != "(" else ""
    priority = f" priority {rule.priority}" if rule.priority else ""
    return f"{event.get('op', 'expire')} {rule.table} {key}{priority}{action}"


def find_records(folder: Path) -> list[Path]:
    """Return the folders that hold a record: `folder` itself, and those in its traces/."""
    found = {path.parent for each in ("", "traces/*/") for path in folder.glob(each + PATTERN)}
    if not found:
        raise TcamlabError(f"{folder} holds no record of events: make one with --trace, or `check`")
    return sorted(found, key=lambda path: (len(path.name), path.name))


def _rows(path: Path) -> Iterator[tuple[Any, ...]]:
    """Yield a database row for each event in a file.

    A process that was killed may leave a broken line: the last, or one before a new start. Such a
    line is skipped.
    """
    broken = 0
    try:
        with path.open(encoding="utf-8-sig", errors="replace") as file:
            for number, line in enumerate(file, 1):
                if not line.strip():
                    continue
                try:
                    event = json.loads(line)
                    kind, t = event["event"], float(event["t"])
                    row = kind, event.get("switch"), t, float(event.get("landed", t)), line
                except (ValueError, LookupError, TypeError, RecursionError):
                    kind = None
                if (broken and kind != "start") or (number == 1 and kind != "start"):
                    raise TcamlabError(f"{path}, line {broken or 1}: this is not an event")
                if kind == "start" and event.get("format") != FORMAT:
                    found = event.get("format")
                    raise TcamlabError(f"{path} has format {found!r}; this release reads {FORMAT}")
                broken = 0 if kind else number
                if kind:
                    yield row
    except OSError as error:
        raise TcamlabError(f"cannot read {path}: {error.strerror}") from None
