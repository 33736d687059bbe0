"""Flags that several subcommands share."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar

import click

from tcamlab.core.errors import TcamlabError
from tcamlab.core.model.profile import DEFAULT_PROFILE
from tcamlab.core.p4runtime.extras import MAX_PRIORITIES
from tcamlab.core.p4runtime.tls import Tls
from tcamlab.testbed.backends import dilation

F = TypeVar("F", bound=Callable[..., Any])

profile = click.option(
    "--profile",
    default=DEFAULT_PROFILE,
    metavar="NAME|FILE",
    help="The hardware to behave like. `tcamlab profiles` lists the built-in ones.",
)
tcam_size = click.option(
    "--tcam-size", type=click.IntRange(1), help="TCAM entries, in place of the profile's."
)
target = click.option(
    "--target",
    type=click.Choice(["auto", "bmv2", "embedded"]),
    default="auto",
    help="The data plane. `auto` is BMv2 where it is installed.",
)
seed = click.option("--seed", type=int, default=1, help="Seeds all randomness.")
pcap = click.option(
    "--pcap",
    type=click.Path(path_type=Path, file_okay=False),
    metavar="DIR",
    help="Record each switch port in this folder.",
)
trace = click.option(
    "--trace",
    type=click.Path(path_type=Path, file_okay=False, resolve_path=True),
    metavar="DIR",
    help="Record every write, punt, drop and fault in this folder, for `tcamlab explain`.",
)
shadow = click.option("--shadow", is_flag=True, help="Add ShadowSwitch's software layer.")
tcam_tables = click.option(
    "--tcam-table",
    "tcam_tables",
    multiple=True,
    metavar="TABLE",
    help="A table that is in the TCAM, besides those with a ternary, range or optional key.",
)
priority_queues = click.option(
    "--priority-queues",
    type=click.IntRange(1, MAX_PRIORITIES),
    help="Queues at each port, for a program that sets a packet's priority.  [default: 1]",
)
as_json = click.option(
    "--json", "as_json", is_flag=True, help="Print one JSON object, and no more."
)


_TLS = {"cert": "Our certificate", "key": "Its key", "ca": "The authority that signed the peer's"}


def dilate(default: str | None) -> Callable[[F], F]:
    """Add --dilate. With no default, the help says `auto`."""
    return click.option(
        "--dilate",
        default=default,
        metavar="N|auto",
        callback=lambda context, option, value: value and dilation.parse(value),
        help="Run the live clock N times slower than the wall's, so that the machine keeps up."
        + ("  [default: auto]" if default is None else ""),
    )


def kept_for_old_scripts(**types: Any) -> Callable[[F], F]:
    """Add hidden flags that tcamlab does not use, but that a release has accepted."""

    def add(command: F) -> F:
        for name, kind in types.items():
            how = {"is_flag": True} if kind is bool else {"type": kind}
            command = click.option(f"--{name.replace('_', '-')}", hidden=True, **how)(command)
        return command

    return add


def tls(command: F) -> F:
    """Add --tls-cert, --tls-key and --tls-ca."""
    for name, what in reversed(_TLS.items()):
        kind = click.Path(path_type=Path)
        command = click.option(f"--tls-{name}", type=kind, help=f"{what}, as PEM.")(command)
    return command


def take_tls(given: dict[str, Any]) -> Tls | None:
    """Remove the TLS flags from a command's arguments, and return them as one value."""
    paths = [given.pop(f"tls_{name}") for name in _TLS]
    if any(paths) and not all(paths):
        raise TcamlabError("--tls-cert, --tls-key and --tls-ca go together")
    return Tls(*paths) if all(paths) else None


def pairs(given: Iterable[str], flag: str, form: str, separator: str = "=") -> dict[str, str]:
    """Turn a repeated KEY=VALUE flag into a dictionary."""
    found = {}
    for item in given:
        key, has_separator, value = item.partition(separator)
        key = key.strip()
        if not (key and has_separator):
            raise TcamlabError(f"{flag} takes {form}, not {item!r}")
        if key in found:
            raise TcamlabError(f"{flag} names {key} twice")
        found[key] = value.strip()
    return found


def interfaces(given: Iterable[str], what: str, highest: int) -> dict[int, str]:
    """Return the interface for each number, from repeated `-i NUMBER@IFACE`."""
    found = {}
    for number, name in pairs(given, "-i", f"{what}@IFACE", "@").items():
        if not number.isdecimal() or int(number) > highest:
            raise TcamlabError(f"-i takes a {what.lower()} from 0 to {highest}, not {number!r}")
        found[int(number)] = name
    return found
