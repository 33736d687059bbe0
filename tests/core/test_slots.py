"""The entries that an insert moves in a TCAM that keeps each priority's together."""

from random import Random

import pytest

from tcamlab.core.model.slots import Slots


def filled(count, *ranks):
    slots = Slots(count)
    for rank in ranks:
        slots.insert(rank)
    return slots


class Row:
    """A TCAM slot by slot, from the lowest. A slot is None, or a rank and whether it is in use."""

    def __init__(self, count):
        self.slots = [None] * count

    def place(self, rank):
        """Beside the entries of this rank, or else just below those of the next."""
        higher = (at for at, slot in enumerate(self.slots) if slot and slot[0] >= rank)
        return next(higher, len(self.slots))

    def nearest(self, rank):
        """The moves to the best free slot, and where that is. A tie goes to the side above."""
        if (rank, False) in self.slots:
            return 0, self.slots.index((rank, False))
        here, ways = self.place(rank), []
        for at, slot in enumerate(self.slots):
            if slot is None or not slot[1]:
                between = self.slots[here : at + 1] if at >= here else self.slots[at:here]
                passed = {each[0] for each in between if each} - {rank}
                ways.append((len(passed), at < here, abs(at - here), at))
        moves, *_, at = min(ways)
        return moves, at

    def insert(self, rank):
        del self.slots[self.nearest(rank)[1]]
        self.slots.insert(self.place(rank), (rank, True))

    def delete(self, rank):
        self.slots[self.slots.index((rank, True))] = rank, False
        if (rank, True) not in self.slots:
            self.slots = [None if slot == (rank, False) else slot for slot in self.slots]


@pytest.mark.parametrize("count", [3, 8, 16])
def test_the_moves_are_those_counted_slot_by_slot(count):
    rng, slots, row, held = Random(count), Slots(count), Row(count), []
    for _ in range(600):
        if len(held) < count:
            assert [slots.moves(r) for r in range(9)] == [row.nearest(r)[0] for r in range(9)]
        if len(held) < count and (not held or rng.random() < 0.55):
            held.append(rank := rng.randrange(9))
            slots.insert(rank)
            row.insert(rank)
        else:
            slots.delete(rank := held.pop(rng.randrange(len(held))))
            row.delete(rank)


def test_a_table_fills_from_its_highest_priority_down():
    slots = filled(10, 30, 20, 10)
    assert [slots.moves(rank) for rank in (5, 15, 25, 35)] == [0, 1, 2, 3]


def test_a_priority_that_has_left_gives_its_slots_to_both_neighbours():
    slots = filled(4, 40, 30, 20, 10)
    slots.delete(30)
    assert [slots.moves(rank) for rank in (5, 10, 20, 30, 40, 45)] == [2, 1, 0, 0, 0, 1]


def test_a_full_table_moves_nothing_and_survives_an_insert_too_many():
    """The controller's copy holds an insert until the switch has refused it."""
    slots = filled(2, 20, 10)
    assert [slots.moves(rank) for rank in (5, 15, 25)] == [0, 0, 0]
    slots.insert(30)
    assert slots.moves(5) == 0
