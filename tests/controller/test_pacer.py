"""The controller's own time: its cores make Writes in turn, and packet-outs follow them."""

import asyncio

from tcamlab.controller.switch.pacer import WritePacer
from tests.support import now


async def test_a_pacer_with_no_cost_holds_nothing_back():
    pacer = WritePacer()
    assert max(pacer.planning_until, pacer.background_until, pacer.strained_until) == now()
    assert pacer.take_turn() == now()
    pacer.join(5)
    assert not pacer.is_writing


async def test_one_core_makes_every_plans_writes_in_turn():
    pacer, turns = WritePacer(2), []
    for pause_s in (0, 0, 1, 9):
        await asyncio.sleep(pause_s)
        pacer.begin_plan()
        turns.append(pacer.take_turn())
    assert turns == [2, 4, 6, 12]


async def test_each_plan_takes_the_core_that_is_free_first_and_keeps_it():
    pacer, turns = WritePacer(2, cores=2), []
    for writes in (3, 1, 1, 2):
        pacer.begin_plan()
        turns.append([pacer.take_turn() for _ in range(writes)])
    assert turns == [[2, 4, 6], [2], [4], [6, 8]]


async def test_a_core_is_writing_until_its_last_write_has_left():
    pacer, seen = WritePacer(2), []
    assert not pacer.is_writing
    pacer.take_turn()
    for _ in range(4):
        seen.append(pacer.is_writing)
        await asyncio.sleep(1)
    assert seen == [True, True, False, False]


async def test_packet_outs_follow_their_plans_writes_and_are_not_overtaken():
    pacer, sent = WritePacer(2), []
    pacer.after_writes(lambda name: sent.append((name, now())), "early")
    assert pacer.is_writing
    pacer.take_turn()
    pacer.join(1)
    pacer.after_writes(lambda name: sent.append((name, now())), "own")
    pacer.join(5)
    pacer.after_writes(lambda name: sent.append((name, now())), "joined")
    await asyncio.sleep(9)
    assert sent == [("early", 0), ("own", 2), ("joined", 5)]
