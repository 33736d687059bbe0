"""Loops that never wait, computations without end, and deadlocks."""

import pytest

from tests.lockstep.harness import Runner, line_of

SETTING = """
import asyncio, collections, queue, threading, types
items, line, event, flag = queue.Queue(), collections.deque(), threading.Event(), False
state = types.SimpleNamespace(is_running=True, turns=0)
def finish():
    global flag
    flag, state.is_running = True, False
    items.put(1); line.append(1); event.set()
def is_over():
    return flag
timer = threading.Timer(30, finish); timer.start()
turns = 0
"""
SPINS = {
    "a flag": "while not flag: pass",
    "a flag, counting": "while not flag: turns += 1",
    "a function": "while not is_over(): continue",
    "an attribute, counting": "while state.is_running: state.turns += 1",
    "a flag, beside hidden state": "import random\nnumbers = iter('ab')\n"
    "while not flag:\n    if turns: print(next(numbers), random.random())",
    "a queue": "while items.empty(): pass",
    "a deque": "while True:\n    if line: break",
    "an event": "while not event.is_set(): pass",
    "a thread": "while timer.is_alive(): pass",
    "get_nowait": "while True:\n    try: items.get_nowait(); break\n    except queue.Empty: pass",
    "a sleep of nothing": "while not flag: time.sleep(0)",
    "the time": "end = time.time() + 30\nwhile time.time() < end: turns += 1",
    "the time, kept": "while True:\n    at = time.monotonic()\n    if at > 1030: break",
    "the date": "import datetime as d\nend = d.datetime.now() + d.timedelta(seconds=30)\n"
    "while d.datetime.now() < end: pass",
    "a yield": "def lines():\n    while True:\n        if line: yield line.pop()\nnext(lines())",
    "a task": "async def spin():\n    while not flag: await asyncio.sleep(0)\nasyncio.run(spin())",
    "a task that never yields": "async def spin():\n    while not flag:\n"
    "        if line: await asyncio.sleep(0)\nasyncio.run(spin())",
}


@pytest.mark.parametrize("spin", SPINS.values(), ids=SPINS)
def test_a_loop_that_polls_lets_time_move_and_ends_on_time(tmp_path, spin):
    assert 30 <= Runner(tmp_path)(f"{SETTING}{spin}\ndone(now())").value < 30.04


@pytest.mark.parametrize("loop", ["while not flag: N", "while True:\n    N\n    if flag: break"])
def test_work_that_goes_on_until_another_thread_says_so_lets_time_move(lockstep, loop):
    source = SETTING.replace("30", "0.05") + loop.replace("N", "turns = turns + 1")
    assert 0.05 <= lockstep(f"{source}\ndone(now())").value <= 0.061


def test_a_for_loop_that_polls_lets_time_move(lockstep):
    assert (
        0.2
        <= lockstep("""
        import itertools, queue, threading
        items = queue.Queue()
        threading.Timer(0.2, items.put, [1]).start()
        for _ in itertools.count():
            if items.qsize():
                break
        done(now())
    """).value
        < 0.202
    )


def test_while_true_pass_lets_other_threads_and_time_go_on(lockstep):
    ran = lockstep("""
        import threading
        threading.Timer(600, lambda: print(now())).start()
        while True:
            pass
    """)
    assert (ran.output, ran.ended, ran.warnings) == ("600.0\n", None, [])


def test_a_spinning_task_does_not_delay_the_others(lockstep):
    assert lockstep("""
        import asyncio
        async def spin():
            while True:
                await asyncio.sleep(0)
        async def main():
            tasks = [asyncio.ensure_future(spin()) for _ in range(2)]
            for _ in range(10):
                await asyncio.sleep(0.5)
            done(now())
        asyncio.run(main())
    """).value == pytest.approx(5, abs=0.01)


def test_threads_that_only_wake_each_other_let_time_move(lockstep):
    assert lockstep("""
        import queue, threading
        there, back = queue.Queue(), queue.Queue()
        def bounce(source, target):
            for item in iter(source.get, None):
                target.put(item)
        for ends in ((there, back), (back, there)):
            threading.Thread(target=bounce, args=ends, daemon=True).start()
        there.put(1); time.sleep(0.01)
        done(now())
    """).value == pytest.approx(0.01, abs=0.002)


COMPUTATIONS = {
    "a counter": "n = 0\nwhile n < 10**5: n += 1",
    "a flag, later": "n, is_done = 0, False\nwhile not is_done: n += 1; is_done = n > 10**5",
    "a list": "stack = list(range(10**5))\nwhile stack: stack.pop()",
    "an iterator": "items = iter(range(1, 10**5))\nwhile next(items, None): pass",
    "a generator": "items = (n for n in range(1, 10**5))\nwhile next(items, None): pass",
    "chance": "import random\nwhile random.random() > 1e-5: pass",
    "a method": "class Job:\n    left, is_done = 10**5, False\n    def step(self):\n"
    "        self.left -= 1; self.is_done = not self.left\n"
    "job = Job()\nwhile not job.is_done: job.step()",
    "a function": "left = 10**5\ndef step():\n    global left\n    left -= 1\n    return left\n"
    "while step(): pass",
    "a constant generator": "import itertools\ndef ones():\n    while True: yield 1\n"
    "sum(itertools.islice(ones(), 10**5))",
    "a short inner loop": "for _ in range(10**4):\n    n = 0\n    while n < 3: n += 1",
}


@pytest.mark.parametrize("computation", COMPUTATIONS.values(), ids=COMPUTATIONS)
def test_a_loop_that_computes_takes_no_model_time(tmp_path, computation):
    assert Runner(tmp_path)(f"\n{computation}\ndone(now())").value == 0


def test_counting_turns_changes_nothing_else_in_a_loop(lockstep):
    assert lockstep("""
        import enum
        class Kind(enum.Enum):
            A = 1
        class Table:
            '''The docstring.'''
            rows = []
            while len(rows) < 2:
                rows.append(1)
            else:
                rows.append("else")
        done([Table.rows, Table.__doc__, __name__])
    """).value == [[1, 1, "else"], "The docstring.", "__main__"]


@pytest.mark.parametrize(
    "endless",
    ["while True: turns += 1", "sum(itertools.count())", "re.match('(a+)+b', 'a' * 99)"],
    ids=["python", "c", "library"],
)
@pytest.mark.parametrize("start", ["work()", "threading.Thread(target=work).start()"])
@pytest.mark.slow
def test_a_computation_without_end_is_stopped_with_its_line(tmp_path, endless, start):
    source = f"""
        import itertools, re, threading
        threading.Thread(target=lambda: time.sleep(100)).start()
        def work(turns=0):
            {endless}
        {start}
    """
    ran = Runner(tmp_path)(source, limit_s=1)
    assert "1 s of real time without waiting, and was stopped at main.py:5;" in ran.ended


DEADLOCK = """
import threading
a, b = threading.Lock(), threading.Lock()
def take(first, second):
    with first:
        time.sleep(1)
        with second: pass
threading.Thread(target=lambda: [time.sleep(1) for _ in range(9999)], name="clock").start()
"""


def test_a_deadlock_is_reported_with_the_line_of_each_thread(lockstep):
    ran = lockstep(f"""{DEADLOCK}
threading.Thread(target=take, args=(a, b), name="other").start()
with b:
    time.sleep(2)
    a.acquire()
""")
    last = line_of(lockstep.folder / "main.py", "a.acquire()")
    assert (ran.ended, round(ran.model_s)) == (
        f"is in a deadlock: MainThread waits at main.py:{last}, "
        "clock waits at main.py:8, other waits at main.py:7",
        2,
    )


@pytest.mark.parametrize(
    "stuck",
    [
        "take(a, a)",
        "with a:\n    it = threading.Thread(target=take, args=(b, a)); it.start(); it.join()",
        "threading.Thread(target=threading.current_thread().join).start()\n"
        "threading.enumerate()[-1].join()",
    ],
    ids=["itself", "a join under a lock", "two joins"],
)
def test_other_circles_of_waits_are_deadlocks(lockstep, stuck):
    assert lockstep(DEADLOCK + stuck).ended.startswith("is in a deadlock: MainThread waits at")


def test_a_lock_that_serves_as_a_signal_is_no_deadlock(lockstep):
    source = "a.acquire(); threading.Timer(1, a.release).start(); a.acquire(); print(now())"
    ran = lockstep(DEADLOCK + source, for_s=5)
    assert (ran.output, ran.ended, ran.warnings) == ("1.0\n", None, [])


@pytest.mark.parametrize(
    "work",
    ["first.wait(); second.set()", "with lock: second.set()"],
    ids=["events", "an event under a lock"],
)
def test_threads_that_nothing_can_wake_are_named_at_the_end(lockstep, work):
    ran = lockstep(f"""
        import threading
        first, second, lock = threading.Event(), threading.Event(), threading.Lock()
        def work():
            {work}
        with lock:
            threading.Thread(target=work, name="worker").start()
            second.wait(); first.set()
    """)
    assert ran.warnings == [
        "the controller seems to be in a deadlock: "
        "MainThread waits at main.py:8, worker waits at main.py:5"
    ]


def test_tasks_that_hold_each_others_locks_are_named_at_the_end(lockstep):
    source = """
        import asyncio
        async def take(first, second):
            async with first:
                await asyncio.sleep(1)
                async with second: pass
        async def main():
            a, b = asyncio.Lock(), asyncio.Lock()
            await asyncio.gather(take(a, b), take(ORDER), asyncio.sleep(99))
        asyncio.run(main())
    """
    [warning] = lockstep(source.replace("ORDER", "b, a"), for_s=9).warnings
    assert warning.endswith("task Task-2 waits at main.py:6, task Task-3 waits at main.py:6")
    assert lockstep(source.replace("ORDER", "a, b"), for_s=9).warnings == []


@pytest.mark.slow
@pytest.mark.parametrize("pause", ["pass", "time.sleep(1e-4)"])
def test_endless_work_that_lets_time_creep_on_is_stopped_too(tmp_path, pause):
    ran = Runner(tmp_path)(f"\nwhile True: sum(range(10**5)); {pause}", limit_s=2, for_s=5)
    assert "2 s of real time without" in ran.ended
    assert "main.py:2" in ran.ended
