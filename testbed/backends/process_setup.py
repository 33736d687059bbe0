"""What every tcamlab process does first: set up its messages, and its way of ending on a signal."""

import io
import logging
import signal
import sys
from functools import partial
from typing import Any


def set_up_process() -> None:
    """Log plain messages, each warning once, and have SIGTERM and SIGHUP act as Ctrl-C does."""
    logging.basicConfig(format="%(message)s")
    logging.getLogger().handlers[0].addFilter(partial(_is_new, set()))
    if isinstance(sys.stdout, io.TextIOWrapper):  # the locale may lack letters of a user's names
        sys.stdout.reconfigure(errors="backslashreplace")
    # A script's `&` has SIGINT ignored, and `_interrupt` could then not end things in order.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, _interrupt)


def print_error(message: str) -> None:
    """Print why the process is ending, as one line on standard error."""
    print(f"Error: {' '.join(message.splitlines())}", file=sys.stderr, flush=True)


def _is_new(said: set[str], record: logging.LogRecord) -> bool:
    """False for a warning that has been logged before: a file may be read several times."""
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
