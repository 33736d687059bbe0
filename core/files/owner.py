"""Giving files made under sudo to the user, who may want to change or delete them."""

import os
from pathlib import Path


def give_to_user(path: Path) -> None:
    """Make the user who ran sudo the owner of `path`. Do nothing outside sudo."""
    if os.geteuid() == 0 and os.environ.get("SUDO_UID", "").isdecimal():
        group = os.environ.get("SUDO_GID", "")
        owner = int(os.environ["SUDO_UID"]), int(group) if group.isdecimal() else -1
        os.chown(path, *owner, follow_symlinks=False)


def make_folder(path: Path) -> None:
    """Create a folder and any missing parents, each owned by the user who ran sudo.

    Another process may be making the same folders at the same moment.
    """
    if path.is_dir():
        return
    make_folder(path.parent)
    try:
        path.mkdir()
    except FileExistsError:
        if not path.is_dir():
            raise NotADirectoryError(0, "it is a file") from None
    else:
        give_to_user(path)
