"""The `tcamlab` command. Each subcommand is a module here, imported only when it is used."""

import importlib
import signal
import sys

import click

from tcamlab.testbed.backends.process_setup import print_error, set_up_process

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
    """Run the command. An error that the user can mend becomes one line and a status."""
    from tcamlab.core.errors import TcamlabError

    set_up_process()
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


def _fail(message: str, status: int) -> None:
    print_error(message)
    sys.exit(status)
