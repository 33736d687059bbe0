"""Which of the user's lines is responsible for what the running code does."""

from __future__ import annotations

import sys

from .lines import Line, innermost
from .scheduler import scheduler


def user_line() -> Line:
    """Return the user's innermost line, or else the one that started this task, job or thread."""
    frame = sys._getframe(1)
    # Below an event loop's turn is whoever runs the loop, which is only the last resort.
    line = innermost(frame, above="_run_once") or _task_started_at()
    return line or innermost(frame) or scheduler.current.started_at


def _task_started_at() -> Line:
    asyncio = sys.modules.get("asyncio")
    if asyncio is None or asyncio._get_running_loop() is None:
        return None
    return getattr(asyncio.current_task(), "started_at", None)
