"""Sets kept as integers, a bit for each member."""

from collections.abc import Iterator


def each_of(members: int) -> Iterator[int]:
    """Yield the position of each set bit, lowest first."""
    while members:
        lowest = members & -members
        yield lowest.bit_length() - 1
        members ^= lowest
