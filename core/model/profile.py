"""Switch profiles: the constants of one kind of hardware, read from a TOML file.

docs/profiles.md describes the format. A key that a file leaves out costs nothing and limits
nothing, so the empty profile is `ideal`.
"""

import re
from collections.abc import Mapping
from functools import cache, reduce
from operator import getitem
from pathlib import Path
from random import Random
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from tcamlab.core.errors import TcamlabError, unknown
from tcamlab.core.files.settings import Settings
from tcamlab.core.files.textfile import read_toml

DEFAULT_PROFILE = "bcm-1.3"
FORMAT = 1

_BUILT_IN = Path(__file__).with_name("profiles")
_BASES = ("published", "fitted", "assumed")
_ETHER_TYPES = {"arp": 0x0806, "lldp": 0x88CC}
_SCALED = re.compile(r"(.+)@([\w.-]+)\*(\d{1,3}(?:\.\d{1,6})?)")

Millis = Annotated[float, Field(ge=0, le=60_000, strict=True)]
EntryCount = Annotated[int, Field(ge=1, strict=True)]
PerSecond = Annotated[float, Field(gt=0, strict=True)]


class Cost(Settings):
    """A write's cost, `max(min_ms, base_ms + per_rule_ms * rules)`, as in Mazu, section 6.1."""

    min_ms: Millis = 0
    base_ms: Annotated[float, Field(ge=-60_000, le=60_000, strict=True)] = 0
    per_rule_ms: Millis = 0

    def seconds(self, rules: int) -> float:
        return max(self.min_ms, self.base_ms + self.per_rule_ms * rules) / 1000


class TcamSpec(Settings):
    """A profile's `[tcam]` section: the TCAM's size, what an insert displaces, and its queue."""

    entries: EntryCount | None = None
    entry_bits: EntryCount | None = None
    displaces: Literal["slots", "none", "lower", "higher"] = "none"
    slice_entries: EntryCount = 1
    write_queue: EntryCount | None = None
    first_group: EntryCount | None = None
    poll_ms_per_entry: Millis = 0

    def entries_for(self, key_bits: int) -> int:
        """Return how many TCAM entries one rule with a key of this width takes."""
        return max(1, -(-key_bits // self.entry_bits)) if self.entry_bits else 1


class WriteSpec(Settings):
    """A profile's `[write]` section: the costs of a Write request and of other updates."""

    request_ms: Millis = 0
    other_ms: Millis = 0
    packet_outs: Literal["pass", "wait"] = "pass"


class DataPlane(Settings):
    """A profile's `[data_plane]` section: how far forwarding trails the acknowledgements."""

    lag_ms: Millis = 0
    per_rule_ms: Millis = 0
    order: Literal["kept", "any"] = "kept"

    @property
    def trails(self) -> bool:
        """True if a change may reach the data plane after it has been acknowledged."""
        return bool(self.lag_ms or self.per_rule_ms)


class Variation(Settings):
    """A profile's `[variation]` section: random noise in write and punt latencies."""

    hiccup_chance: Annotated[float, Field(ge=0, le=1, strict=True)] = 0
    hiccup_ms: Millis = 0
    spread: Annotated[float, Field(ge=0, le=3, strict=True)] = 0

    def factor(self, rng: Random) -> float:
        """Draw a log-normal factor for a latency, with a median of 1."""
        return rng.lognormvariate(0, self.spread) if self.spread else 1


class PuntQueue(Settings):
    """The rate, burst and queue length that limit packets on their way to the controller."""

    packets_per_s: PerSecond | None = None
    burst: EntryCount = 1
    queue: EntryCount | None = None


class PuntClass(PuntQueue):
    """A separate punt queue for one EtherType."""

    ether_type: Annotated[int, Field(ge=0x600, le=0xFFFF, strict=True)] | None = None


class Punt(PuntQueue):
    """A profile's `[punt]` section: the default punt queue, the latency, and any classes."""

    latency_ms: Millis = 0
    classes: dict[str, PuntClass] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _tells_classes_apart(self) -> Self:
        self.by_ether_type()
        return self

    def by_ether_type(self) -> dict[int, str]:
        """Return the name of each class by its EtherType. Raise if one is missing or shared."""
        found: dict[int, str] = {}
        for name, each in self.classes.items():
            if not (ether_type := each.ether_type or _ETHER_TYPES.get(name.lower())):
                raise ValueError(f"class {name} needs an ether_type; only arp and lldp imply one")
            if found.setdefault(ether_type, name) != name:
                raise ValueError(f"two classes have ether_type {ether_type:#06x}")
        return found


class DigestSpec(Settings):
    """A profile's `[digest]` section: how the driver batches digests."""

    gather_ms: Millis = 0
    batch: EntryCount | None = None


class BusSpec(Settings):
    """A profile's `[bus]` section: the transfer time and stalls of the ASIC-to-CPU bus."""

    transfer_ms: Millis = 0
    pause_every: PerSecond | None = None
    pause_ms: Millis = 0
    jam_every: PerSecond | None = None
    jam_ms: Millis = 0


class Software(Settings):
    """A profile's `[software]` section: the limits of the software layer, if there is one."""

    entries: EntryCount = 250_000
    write_ms: Millis = 0
    latency_ms: Millis = 0
    packets_per_s: PerSecond | None = None
    bytes_per_s: PerSecond | None = None


class Profile(Settings):
    """The constants of one kind of switch hardware."""

    name: str
    description: str = ""
    tcam: TcamSpec = TcamSpec()
    insert: Cost = Cost()
    modify: Cost = Cost()
    delete: Cost = Cost()
    exact: Cost = Cost()
    lpm: Cost = Cost()
    write: WriteSpec = WriteSpec()
    data_plane: DataPlane = DataPlane()
    variation: Variation = Variation()
    punt: Punt = Punt()
    digest: DigestSpec = DigestSpec()
    bus: BusSpec = BusSpec()
    software: Software = Software()
    basis: Mapping[str, str] = {}
    """Whether each constant that the file sets is published, fitted or assumed, by dotted key."""

    def constants(self) -> list[tuple[str, Any, str]]:
        """Return the dotted key, value and basis of every constant that is set."""
        values = self.model_dump()
        return [(key, reduce(getitem, key.split("."), values), b) for key, b in self.basis.items()]

    def with_entries(self, entries: int | None) -> "Profile":
        """Return a copy whose TCAM holds this many rules, whatever their width."""
        tcam = self.tcam.model_copy(update={"entries": entries, "entry_bits": None})
        return self.model_copy(update={"tcam": tcam})

    def for_key(self, bits: int) -> "Profile":
        """Return a copy whose TCAM size counts rules with keys of this many bits."""
        entries = self.tcam.entries
        return self.with_entries(entries and entries // self.tcam.entries_for(bits))

    def behind_software(self) -> "Profile":
        """Return the profile that a controller sees when the switch has a software layer.

        The table is as large as that layer, and as quick to insert into.
        """
        tcam, insert = TcamSpec(entries=self.software.entries), Cost(min_ms=self.software.write_ms)
        return self.model_copy(update={"tcam": tcam, "insert": insert, "data_plane": DataPlane()})

    def under_software(self) -> "Profile":
        """Return the profile that the software layer sees of the TCAM beneath it.

        That layer is inside the switch, so it pays no cost per request, and gets no early
        acknowledgements.
        """
        write = self.write.model_copy(update={"request_ms": 0})
        return self.model_copy(update={"write": write, "data_plane": DataPlane()})

    def scaled(self, key: str, factor: float) -> "Profile":
        """Return a copy with the constant at this dotted key multiplied by `factor`."""
        numbers = {name: v for name, v, _ in self.constants() if isinstance(v, int | float)}
        if key not in numbers:
            raise TcamlabError(unknown(f"constant of {self.name}", key, numbers))
        values, (*path, name), value = self.model_dump(), key.split("."), numbers[key] * factor
        is_count = isinstance(numbers[key], int)
        reduce(getitem, path, values)[name] = max(1, round(value)) if is_count else value
        return Profile.check(values, f"{self.name} with {key} times {factor:g}")


def profile_names() -> list[str]:
    """Return the names of the built-in profiles, sorted."""
    return sorted(path.stem for path in _BUILT_IN.glob("*.toml"))


def load_profile(name: str) -> Profile:
    """Load a built-in profile by name, or a user's by path. `NAME@KEY*2` doubles a constant."""
    if scaled := _SCALED.fullmatch(name):
        return load_profile(scaled[1]).scaled(scaled[2], float(scaled[3]))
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
        _merge(table, values.setdefault(section, {}), section, basis, path)
    return Profile.check({**values, "basis": basis}, str(path))


def _merge(
    table: dict[str, Any], constants: dict[str, Any], where: str, basis: dict[str, str], path: Path
) -> None:
    """Copy a TOML section's values into `constants`, and the basis of each into `basis`."""
    for name, given in table.items():
        key = f"{where}.{name}"
        if "." in name:
            raise TcamlabError(f"{path}: {key}: a name cannot hold a dot")
        if isinstance(given, dict) and "punt.classes" in (key, where):
            _merge(given, constants.setdefault(name, {}), key, basis, path)
        else:
            basis[key], constants[name] = _split_basis(given, f"{path}: {key}")


def _split_basis(given: object, where: str) -> tuple[str, object]:
    if not isinstance(given, dict):
        return "assumed", given
    if len(given) != 1 or next(iter(given)) not in _BASES:
        raise TcamlabError(f"{where} takes a value, or a value under one of: {', '.join(_BASES)}")
    [(basis, value)] = given.items()
    return basis, value
