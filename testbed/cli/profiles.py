"""`tcamlab profiles`: listing, showing and checking profiles."""

import click

from tcamlab.core import program
from tcamlab.core.model.profile import load_profile, profile_names
from tcamlab.testbed.results.terminal import show, table


@click.command("profiles")
@click.argument("name", required=False)
def command(name: str | None) -> None:
    """List the built-in profiles, or show the constants of one, or check a file of your own."""
    if name is None:
        rows = [
            (
                p.name,
                p.for_key(program.key_bits()).tcam.entries,
                p.insert.seconds(0) * 1000,
                p.description,
            )
            for p in map(load_profile, profile_names())
        ]
        show(table(("profile", "entries", "cheapest insert ms", "hardware"), rows))
        show("Entries are those of our program. `tcamlab profiles NAME` says what is assumed.")
        return
    profile = load_profile(name)
    show(profile.description or profile.name)
    show(table(("constant", "value", "basis"), profile.constants()))
