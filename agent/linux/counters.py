"""The kernel's counters of a namespace's interfaces."""

from pathlib import Path

_COLUMNS = {
    f"{way}-{what}": first + place
    for way, first in (("in", 0), ("out", 8))
    for place, what in enumerate(("octets", "pkts", "errors", "discards"))
}


def read_counters(namespace: int | None = None) -> dict[str, dict[str, int]]:
    """Return each interface's counters, under their OpenConfig names.

    `namespace` is the id of a process in the network namespace to read.
    """
    lines = Path(f"/proc/{namespace or 'self'}/net/dev").read_text().splitlines()[2:]
    rows = {name.strip(): row.split() for name, _, row in (line.rpartition(":") for line in lines)}
    return {name: {key: int(row[n]) for key, n in _COLUMNS.items()} for name, row in rows.items()}
