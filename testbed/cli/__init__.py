"""The `tcamlab` command. Each subcommand is a module here, imported only when it is used."""

import importlib
import io
import logging
import signal
import sys
from functools import partial
from typing import Any

import click

COMMANDS = (
    *("check", "explain", "run", "switch", "controller", "experiment", "replay", "sweep", "report"),
    *("topo", "probe", "load", "proxy", "shell", "profiles", "doctor"),
)


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command: click.Command = importlib.import_module(f"{__name__}.{cmd_name}").command
        return command


@click.group(cls=_Commands, context_settings={"show_default": True, "max_content_width": 100})
@click.version_option(package_name="tcamlab")
def tcamlab() -> None:
    """A P4 testbed whose switches write rules as slowly as hardware does."""


def main() -> None:
    from tcamlab.core.errors import TcamlabError

    logging.basicConfig(format="%(message)s")
    logging.getLogger().handlers[0].addFilter(partial(_is_new, set()))
    if isinstance(sys.stdout, io.TextIOWrapper):  # the locale may lack letters of a user's names
        sys.stdout.reconfigure(errors="backslashreplace")
    # A script's `&` has it ignored, and `_interrupt` could then not end things in order.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, _interrupt)
    try:
        sys.exit(tcamlab.main(prog_name="tcamlab", standalone_mode=False))
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        sys.exit(2)
    except click.ClickException as error:
        _fail(error.format_message(), error.exit_code)
    except TcamlabError as error:
        _fail(str(error), 1)
    except (KeyboardInterrupt, click.Abort):
        sys.exit(128 + signal.SIGINT)


def _is_new(said: set[str], record: logging.LogRecord) -> bool:
    """A file may be read several times in a run, and once is enough for its warnings."""
    if not (text := record.getMessage()).startswith("warning: "):
        return True
    is_new = text not in said
    said.add(text)
    return is_new


def _interrupt(number: int, _: Any) -> None:
    """End as Ctrl-C would. asyncio turns that into a cancellation, so clean-ups run in order."""
    handler = signal.getsignal(signal.SIGINT)
    if callable(handler) and handler is not signal.default_int_handler:
        handler(signal.SIGINT, None)
    else:
        sys.exit(128 + number)


def _fail(message: str, status: int) -> None:
    click.echo(f"Error: {' '.join(message.splitlines())}", err=True)
    sys.exit(status)
