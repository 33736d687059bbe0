"""Telling the user's own code from libraries, and finding the user's line on a stack."""

from __future__ import annotations

import os
import re
import sys
from functools import lru_cache
from types import FrameType
from typing import Optional, Tuple

Line = Optional[Tuple[str, int]]
"""A file's path and a line's number, or None if no code of the user's is known."""

CLIENTS = ("finsy", "p4runtime_lib", "p4runtime_sh", "p4utils")
"""Client libraries, which projects often copy into their own folders."""

_HERE = os.path.dirname(os.path.realpath(__file__)) + os.sep
_LIBRARY = re.compile(
    r"^<(?!command>)|/(site|dist)-packages/|/lib(64)?/(python|pypy)\d[\d.]*t?/|_pb2(_grpc)?\.py$"
    rf"|/({'|'.join(CLIENTS)}|p4utils/\w+)/\w+\.py$"
)
_claimed: list[str] = []


def claim(part: str) -> None:
    """Count every file whose path contains `part` as the user's, wherever it is installed."""
    _claimed.append(part)
    is_users.cache_clear()


@lru_cache(maxsize=None)
def is_users(file: str) -> bool:
    """True if a source file is the user's own, and not a library's."""
    return not is_ours(file) and (
        any(part in file for part in _claimed) or not _LIBRARY.search(file)
    )


def is_ours(file: str) -> bool:
    """True if a source file belongs to this bootstrap."""
    return file.startswith(_HERE)


def innermost(frame: FrameType | None, above: str = "") -> Line:
    """Return the innermost line of the user's on a stack, looking no deeper than a function.

    An interceptor only passes a call on, so it is skipped.
    """
    while frame is not None and frame.f_code.co_name != above:
        code = frame.f_code
        if is_users(code.co_filename) and not code.co_name.startswith("intercept_"):
            return code.co_filename, frame.f_lineno
        frame = frame.f_back
    return None


def is_importing_library() -> bool:
    """True if the caller is part of a library's import, and no code of the user's is between."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None and not is_users(frame.f_code.co_filename):
        if frame.f_code.co_name == "<module>" and not is_ours(frame.f_code.co_filename):
            return True
        frame = frame.f_back
    return False
