"""A block of a page lies between `<!-- figures: NAME -->` and `<!-- end -->`.

A function of that name makes it, from the rows of commands that the page then shows.
"""

import json
import re
import shlex
import subprocess
import tempfile
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeAlias

from benchmarks.common import TCAMLAB

ROOT = Path(__file__).parents[2]
PAGES = ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))
BLOCK = re.compile(r"(?<=<!-- figures: )([\w-]+) -->\n(.*?)(?=<!-- end -->)", re.DOTALL)
TRACE, RULES = "uni1-excerpt.pcap.gz", "acl1_10k"
"""Public data, which is not ours to keep."""

Row: TypeAlias = dict[str, Any]


class NoDataError(Exception):
    pass


class Runs:
    """Runs each command once, in a folder that has the public data."""

    def __init__(self, folder: Path, data: Path | None = None) -> None:
        self.asked: list[str] = []
        self.last_folder = Path()
        self.folder = folder
        self._data = data

    def __call__(self, command: str, part: str = "rows") -> list[Row]:
        self.asked.append(f"tcamlab {command}")
        self.last_folder = self.folder / re.sub(r"\W+", "-", command)[:200]
        saved = self.last_folder.with_suffix(".json")
        if not saved.exists():
            for name in (each for each in (TRACE, RULES) if each in command):
                if not (found := self._data and next(self._data.rglob(name), None)):
                    raise NoDataError(name)
                command = command.replace(name, shlex.quote(str(found.resolve())))
            self.last_folder.mkdir(parents=True, exist_ok=True)
            out = tempfile.mkdtemp(dir=self.last_folder)
            words = [*TCAMLAB, *shlex.split(command.replace("\\\n", "")), "--json", "--out", out]
            done = subprocess.run(words, cwd=ROOT, capture_output=True, text=True)
            if done.returncode:
                raise RuntimeError(f"tcamlab {command}: {done.stderr[-2000:]}")
            saved.write_text(done.stdout)
        return list(json.loads(saved.read_text())[part])


def block(make: Callable[[Runs], str], runs: Runs) -> str:
    """A table has its commands above it. A sentence stands alone."""
    runs.asked.clear()
    text = make(runs)
    commands = "\n".join(dict.fromkeys(runs.asked))
    return f"```sh\n{commands}\n```\n\n{text}\n" if text.startswith("|") else f"{text}\n"


def table(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [columns, ["---"] * len(columns), *([figure(each) for each in row] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def figure(value: object, digits: int = 3) -> str:
    if isinstance(value, float):
        is_whole = abs(value) >= 10 ** (digits - 1) - 0.05
        return f"{value:,.0f}" if is_whole else f"{value:.{digits}g}"
    return f"{value:,}" if isinstance(value, int) else "" if value is None else str(value)


def percent(fraction: float) -> str:
    return f"{figure(100.0 * fraction, 2)}%"


def code(name: object) -> str:
    return f"`{name}`"


def one(rows: Iterable[Row], **values: object) -> Row:
    [found] = (row for row in rows if all(row[key] == value for key, value in values.items()))
    return found


def distinct(rows: Iterable[Row], *columns: str) -> list[Row]:
    """Each combination of these columns' values, in order."""
    found = dict.fromkeys(tuple(row[column] for column in columns) for row in rows)
    return [dict(zip(columns, each, strict=True)) for each in found]
