"""Tables for the terminal. Every cell is plain text, whatever a user named things."""

import sys
from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console, RenderableType
from rich.table import Table
from rich.text import Text


def cell(value: object) -> str:
    """Format a value for a table's cell."""
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
    return str(value)


def format_setting(value: object) -> str:
    """Format a value as a user would type it for `--set`."""
    if isinstance(value, list | tuple):
        return ",".join(map(format_setting, value))
    return f"{value:.12g}" if isinstance(value, float) else "" if value is None else cell(value)


def table(columns: Sequence[str], rows: Iterable[Sequence[object]], title: str = "") -> Table:
    """Return a table to print, with text aligned left and numbers right."""
    rows = list(rows)
    result = Table(title=Text(title) if title else None, title_justify="left", pad_edge=False)
    result.box = box.SIMPLE_HEAD
    result.show_edge = False
    for index, column in enumerate(columns):
        is_text = any(isinstance(row[index], str | bool) for row in rows)
        result.add_column(Text(column), justify="left" if is_text else "right", overflow="fold")
    for row in rows:
        result.add_row(*(Text(cell(value)) for value in row))
    return result


def show(*items: RenderableType) -> None:
    """Print text or tables to standard output, without interpreting markup."""
    # Into a pipe or a file, nothing is wrapped.
    console = Console(width=None if sys.stdout.isatty() else 1000, markup=False, highlight=False)
    for item in items:
        console.print(item)


def say(*lines: str) -> None:
    """Print lines to standard error."""
    for line in lines:
        print(line, file=sys.stderr)  # a progress bar redirects stderr to above itself
