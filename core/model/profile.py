"""Switch profiles: the constants of one kind of hardware, read from a TOML file.

docs/profiles.md describes the format. A key that a file leaves out costs nothing and limits
nothing, so the empty profile is `ideal`.
"""

from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from tcamlab.core.errors import TcamlabError, unknown
from tcamlab.core.files.settings import Settings
from tcamlab.core.files.textfile import read_toml

DEFAULT_PROFILE = "bcm-1.3"
FORMAT = 1

_BUILT_IN = Path(__file__).with_name("profiles")
_BASES = ("published", "fitted", "assumed")

Millis = Annotated[float, Field(ge=0, le=60_000, strict=True)]
Count = Annotated[int, Field(ge=1, strict=True)]
Rate = Annotated[float, Field(gt=0, strict=True)]


class Cost(Settings):
    """`max(min_ms, base_ms + per_rule_ms * rules)`: the form of Mazu's model (section 6.1)."""

    min_ms: Millis = 0
    base_ms: Annotated[float, Field(ge=-60_000, le=60_000, strict=True)] = 0
    per_rule_ms: Millis = 0

    def seconds(self, rules: int) -> float:
        return max(self.min_ms, self.base_ms + self.per_rule_ms * rules) / 1000


class TcamSpec(Settings):
    entries: Count | None = None
    displaces: Literal["none", "lower", "higher"] = "none"
    slice_entries: Count = 1
    write_queue: Count | None = None
    first_group: Count | None = None
    poll_ms_per_entry: Millis = 0


class Variation(Settings):
    hiccup_chance: Annotated[float, Field(ge=0, le=1, strict=True)] = 0
    hiccup_ms: Millis = 0


class Punt(Settings):
    packets_per_s: Rate | None = None
    burst: Count = 1
    queue: Count | None = None
    latency_ms: Millis = 0


class BusSpec(Settings):
    transfer_ms: Millis = 0
    pause_every: Rate | None = None
    pause_ms: Millis = 0
    jam_every: Rate | None = None
    jam_ms: Millis = 0


class Software(Settings):
    """The software layer, if the switch is run with one."""

    entries: Count = 250_000
    write_ms: Millis = 0
    latency_ms: Millis = 0
    packets_per_s: Rate | None = None
    bytes_per_s: Rate | None = None


class Profile(Settings):
    name: str
    description: str = ""
    tcam: TcamSpec = TcamSpec()
    insert: Cost = Cost()
    modify: Cost = Cost()
    delete: Cost = Cost()
    variation: Variation = Variation()
    punt: Punt = Punt()
    bus: BusSpec = BusSpec()
    software: Software = Software()
    basis: Mapping[str, str] = {}
    """Whether each constant that the file sets is published, fitted or assumed, by dotted key."""

    def constants(self) -> list[tuple[str, Any, str]]:
        """The key, value and basis of every constant that is set."""
        values = self.model_dump()
        return [
            (key, values[key.partition(".")[0]][key.partition(".")[2]], basis)
            for key, basis in self.basis.items()
        ]

    def with_entries(self, entries: int | None) -> "Profile":
        """The same switch with a TCAM of another size."""
        return self.model_copy(update={"tcam": self.tcam.model_copy(update={"entries": entries})})

    def behind_software(self) -> "Profile":
        """The switch as a controller finds it with a software layer: large, and quick to insert."""
        tcam, insert = TcamSpec(entries=self.software.entries), Cost(min_ms=self.software.write_ms)
        return self.model_copy(update={"tcam": tcam, "insert": insert})


def profile_names() -> list[str]:
    return sorted(path.stem for path in _BUILT_IN.glob("*.toml"))


def load_profile(name: str) -> Profile:
    """A built-in profile by its name, or a user's by its path."""
    if name in profile_names():
        return _built_in(name)
    if "/" in name or name.lower().endswith(".toml") or Path(name).is_file():
        return _read(Path(name))
    raise TcamlabError(unknown("profile", name, profile_names()) + ", or give a TOML file")


@cache
def _built_in(name: str) -> Profile:
    return _read(_BUILT_IN / f"{name}.toml")


def _read(path: Path) -> Profile:
    document = read_toml(path)
    version = document.pop("format", None)
    if version != FORMAT:
        found = "is missing" if version is None else f"is {version!r}"
        raise TcamlabError(f"{path}: format {found}; this release reads `format = {FORMAT}`")
    values: dict[str, Any] = {}
    if (parent := document.pop("extends", None)) is not None:
        if parent not in profile_names():
            raise TcamlabError(
                f"{path}: extends {unknown('profile', str(parent), profile_names())}"
            )
        values = _built_in(parent).model_dump(exclude={"description"})
    values["name"] = path.stem
    basis = dict(values.get("basis", {}))
    for section, table in document.items():
        if section == "basis":
            raise TcamlabError(f"{path}: write a basis with its constant: `min_ms.fitted = 1.2`")
        if not isinstance(table, dict) or section in ("name", "description"):
            values[section] = table
            continue
        constants = values.setdefault(section, {})
        for name, given in table.items():
            key = f"{section}.{name}"
            basis[key], constants[name] = _split_basis(given, f"{path}: {key}")
    return Profile.check({**values, "basis": basis}, str(path))


def _split_basis(given: object, where: str) -> tuple[str, object]:
    if not isinstance(given, dict):
        return "assumed", given
    if len(given) != 1 or next(iter(given)) not in _BASES:
        raise TcamlabError(f"{where} takes a value, or a value under one of: {', '.join(_BASES)}")
    [(basis, value)] = given.items()
    return basis, value
