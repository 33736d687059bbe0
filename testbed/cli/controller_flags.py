"""The flags of our controller, for `run` and `controller`."""

from typing import Any, get_args

import click

from tcamlab.controller import ControllerOptions
from tcamlab.testbed.cli.flags import F, pairs

_FIELDS = ControllerOptions.model_fields
_PLAIN = {
    "routing": click.Choice(get_args(_FIELDS["routing"].annotation)),
    "mazu": str,
    "locator_bits": int,
    "host_bits": int,
    "timeouts": str,
    "dispatch": click.Choice(get_args(_FIELDS["dispatch"].annotation)),
    "queue_size": int,
    "batch_size": int,
    "delay_bound_ms": float,
    "workers": int,
    "batch_cost_ms": float,
    "request_cost_ms": float,
}


def _default(name: str) -> object:
    return "none" if _FIELDS[name].default == () else _FIELDS[name].default


def controller_flags(command: F) -> F:
    """Add a flag for each of our controller's options."""
    flags = [
        click.option(
            f"--{name.replace('_', '-')}",
            type=kind,
            help=f"{_FIELDS[name].description}  [default: {_default(name)}]",
        )
        for name, kind in _PLAIN.items()
    ]
    flags += [
        click.option("--app", multiple=True, metavar="NAME|FILE", help=_FIELDS["apps"].description),
        click.option(
            "--weight", multiple=True, metavar="SWITCH=W", help=_FIELDS["weights"].description
        ),
    ]
    for flag in reversed(flags):
        command = flag(command)
    return command


def take_controller_options(given: dict[str, Any]) -> ControllerOptions:
    """Remove the controller's flags from a command's arguments, and check them."""
    values = {name: given.pop(name) for name in _PLAIN}
    values["apps"] = given.pop("app") or None
    values["weights"] = pairs(given.pop("weight"), "--weight", "SWITCH=WEIGHT") or None
    chosen = {name: value for name, value in values.items() if value is not None}
    return ControllerOptions.check(chosen, "bad option")
