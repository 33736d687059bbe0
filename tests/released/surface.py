"""The public API as lines of text, so that a release's can be kept and looked for later."""

import inspect

import click
from pydantic import BaseModel

import tcamlab.controller
import tcamlab.testbed
from tcamlab.testbed.cli import tcamlab as command_line
from tcamlab.testbed.experiments import MODULES, find_experiment


def surface():
    for package in (tcamlab.controller, tcamlab.testbed):
        for name in package.__all__:
            yield from _describe(f"{package.__name__}.{name}", getattr(package, name))
    context = click.Context(command_line)
    for name in command_line.list_commands(context):
        for param in command_line.get_command(context, name).params:
            for spelling in (*param.opts, *param.secondary_opts):
                yield f"tcamlab {name} {spelling}"
            yield from (
                f"tcamlab {name} {param.opts[0]} {c}" for c in getattr(param.type, "choices", ())
            )
    for name in MODULES:
        yield from (f"experiment {name} {key}" for key in find_experiment(name).case.model_fields)


def _describe(name, thing):
    yield name
    if inspect.isclass(thing) and issubclass(thing, BaseModel):
        yield from (f"{name}.{key}" for key in thing.model_fields)
    elif inspect.isclass(thing) and issubclass(thing, tuple):
        yield f"{name}{thing._fields}"  # all of them, since a program may unpack it
    if inspect.isfunction(thing):
        for place, param in enumerate(inspect.signature(thing).parameters.values()):
            is_placed = param.kind is param.POSITIONAL_OR_KEYWORD
            default = "" if param.default is param.empty else f"={param.default!r}"
            yield f"{name}({f'{place}: ' * is_placed}{param.name}{default})"
    elif inspect.isclass(thing):
        for key, member in vars(thing).items():
            is_public = not key.startswith(("_", "model_")) or key == "__init__"
            if is_public and (
                inspect.isfunction(member) or isinstance(member, property | classmethod)
            ):
                yield from _describe(f"{name}.{key}", member)
