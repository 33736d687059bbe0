"""Saying where a controller's threads are, from its own account or from a dump of their stacks."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

from tcamlab.core.record import Origin
from tcamlab.lockstep.lines import Line, is_ours, is_users

_FRAME = re.compile(r'^  File "(.*)", line (\d+) in (.*)$', re.MULTILINE)
_THREAD = re.compile(r"^(?:Current t|T)hread 0x.*$", re.MULTILINE)


def origin_of(line: Line, folder: Path) -> Origin | None:
    """Return a line with its file named from the controller's folder, if it is inside that."""
    if line is None:
        return None
    file = Path(os.path.normpath(line[0]))
    return Origin(str(file.relative_to(folder) if file.is_relative_to(folder) else file), line[1])


def in_words(threads: Iterable[tuple[str, Line]], folder: Path) -> str:
    """Return a clause that gives the line of each thread."""
    return ", ".join(f"{name} waits at {origin_of(line, folder)}" for name, line in threads)


def running_line(dump: str) -> Line:
    """Return the user's line in the one thread of faulthandler's dump that has the baton."""
    for stack in _THREAD.split(dump)[1:]:
        frames = _FRAME.findall(stack.encode().decode("unicode_escape", "replace"))
        if frames and not (is_ours(frames[0][0]) and frames[0][2] in ("_wait", "run")):
            file, number, _ = next((each for each in frames if is_users(each[0])), frames[0])
            return file, int(number)
    return None
