"""Clocks, threads, asyncio, descriptors, signals and chance, on the model's time."""

import pytest

from tests.lockstep.harness import Runner


def test_every_clock_moves_with_sleep_and_with_nothing_else(lockstep):
    ran = lockstep("""
        import datetime, logging
        from time import monotonic, perf_counter_ns
        def read():
            return [
                time.time(), monotonic(), time.perf_counter(), perf_counter_ns() / 1e9,
                time.time_ns() / 1e9, time.clock_gettime(time.CLOCK_MONOTONIC),
                datetime.datetime.now().timestamp(), datetime.datetime.today().timestamp(),
                datetime.datetime.now(datetime.timezone.utc).timestamp(),
                time.mktime(time.localtime()), logging.makeLogRecord({}).created,
            ]
        before = read()
        sum(range(10**6))
        time.sleep(600)
        done([round(b - a, 3) for a, b in zip(before, read())])
    """)
    assert (ran.value, round(ran.model_s, 2)) == ([600] * 11, 600)


def test_the_date_is_fixed_and_datetime_stays_itself(lockstep):
    assert lockstep("""
        import datetime, os, pickle, warnings
        warnings.simplefilter("ignore")
        os.environ["TZ"] = "UTC"; time.tzset()
        class Formatter:
            convert = time.gmtime  # as logging's has, which must not become a method
        time.sleep(60)
        at = datetime.datetime.utcnow()
        assert pickle.loads(pickle.dumps(at)) == at and repr(at).startswith("datetime.datetime(")
        assert time.time() < time.time()
        days = at, datetime.date.today(), time.strftime("%F"), Formatter().convert().tm_mday
        done([str(day)[:10] for day in days])
    """).value == ["2026-01-01"] * 3 + ["1"]


def test_threads_wait_for_each_other_and_time_out_in_model_time(lockstep):
    assert (
        lockstep("""
        import queue, sched, threading as t
        from concurrent.futures import ThreadPoolExecutor, TimeoutError, wait
        seen = {}
        def timed(name, waiting, errors=()):
            start = time.monotonic()
            try:
                waiting()
            except errors:
                pass
            seen[name] = round(time.monotonic() - start, 2)
        def soon(action):
            t.Timer(2, action).start()
        event, lock, items, simple = t.Event(), t.Lock(), queue.Queue(), queue.SimpleQueue()
        timed("event's timeout", lambda: event.wait(1))
        soon(event.set); timed("event", event.wait)
        lock.acquire(); timed("lock's timeout", lambda: lock.acquire(timeout=1))
        soon(lock.release); timed("lock", lock.acquire)
        timed("queue's timeout", lambda: items.get(timeout=1), queue.Empty)
        soon(lambda: items.put(1)); timed("queue", items.get)
        soon(lambda: simple.put(1)); timed("simple queue", simple.get)
        gate = t.Semaphore(0); soon(gate.release); timed("semaphore", gate.acquire)
        both = t.Barrier(2); soon(both.wait); timed("barrier", both.wait)
        worker = t.Thread(target=time.sleep, args=(3,)); worker.start()
        timed("join's timeout", lambda: worker.join(1))
        assert worker.is_alive()
        timed("join", worker.join)
        assert not worker.is_alive()
        with ThreadPoolExecutor(2) as pool:
            jobs = [pool.submit(time.sleep, 1.5) for _ in range(4)]
            timed("future's timeout", lambda: jobs[0].result(1), TimeoutError)
            timed("pool", lambda: wait(jobs))
        planner = sched.scheduler(); planner.enter(2, 1, int); timed("sched", planner.run)
        done({name: s for name, s in seen.items() if s != (1 if "timeout" in name else 2)})
    """).value
        == {}
    )


def test_a_lock_goes_to_whoever_has_waited_longest(lockstep):
    assert (
        lockstep("""
        import threading
        lock, order = threading.RLock(), []
        def work(name):
            for _ in range(2):
                with lock, lock:
                    order.append(name); time.sleep(1)
        workers = [threading.Thread(target=work, args=name) for name in "abc"]
        [each.start() for each in workers]; [each.join() for each in workers]
        done("".join(order))
    """).value
        == "abcabc"
    )


def test_asyncio_keeps_model_time_with_its_threads(lockstep):
    assert lockstep("""
        import asyncio, threading
        async def main():
            loop, times = asyncio.get_running_loop(), []
            await asyncio.gather(asyncio.sleep(1), asyncio.sleep(0.5)); times.append(now())
            try:
                await asyncio.wait_for(asyncio.Event().wait(), 1)
            except asyncio.TimeoutError:
                times.append(now())
            in_thread = getattr(asyncio, "to_thread", lambda *a: loop.run_in_executor(None, *a))
            await asyncio.gather(in_thread(time.sleep, 1), in_thread(time.sleep, 1))
            times.append(now())
            woken = asyncio.Event()
            threading.Timer(1, loop.call_soon_threadsafe, [woken.set]).start()
            await woken.wait()
            done([*times, now()])
        asyncio.run(main())
    """).value == [1, 2, 3, 4]


def test_uvloop_gives_way_to_a_loop_on_model_time(tmp_path):
    assert (
        Runner(tmp_path)("""
        import asyncio, uvloop
        uvloop.run(asyncio.sleep(600))
        done(now())
    """).value
        == 600
    )


def test_select_and_reads_wait_for_other_threads(lockstep):
    assert lockstep("""
        import os, select, selectors, socket, threading
        times, (a, b), (out, into) = [], socket.socketpair(), os.pipe()
        assert select.select([a], [], [], 1) == ([], [], []); times.append(now())
        threading.Timer(1, b.sendall, [b"x" * 10**6]).start()
        assert select.select([a], [], [])[0] == [a]; times.append(now())
        assert len(a.makefile("rb").read(10**6)) == 10**6
        a.settimeout(1)
        try:
            a.recv(1)
        except socket.timeout:
            times.append(now())
        threading.Timer(1, os.write, [into, b"y"]).start()
        assert os.read(out, 1) == b"y"; times.append(now())
        poller = select.poll(); poller.register(out, select.POLLIN)
        assert poller.poll(1000) == []; times.append(now())
        with getattr(selectors, "EpollSelector", selectors.DefaultSelector)() as selector:
            selector.register(out, selectors.EVENT_READ)
            threading.Timer(1, os.write, [into, b"z"]).start()
            assert selector.select(5)
        done([round(each) for each in (*times, now())])
    """).value == [1, 2, 3, 4, 5, 6]


def test_input_gets_the_given_lines_and_then_waits_for_ever(lockstep):
    ran = lockstep(
        """
        import sys, threading
        threading.Timer(5, print, ["time moves"]).start()
        print(input("first? "), len([sys.stdin.readline() for _ in range(20_000)][-1]))
        input()
        """,
        typed="één\n" + "a long line\n" * 20_000,
        for_s=10,
    )
    assert (ran.output, ran.ended) == ("first? één 12\ntime moves\n", None)


def test_alarms_and_signals_reach_the_main_thread_in_model_time(lockstep):
    assert lockstep("""
        import os, signal, threading
        times = []
        signal.signal(signal.SIGALRM, lambda *_: times.append(now()))
        signal.alarm(2); signal.pause()
        signal.setitimer(signal.ITIMER_REAL, 1, 1); time.sleep(2.5); signal.alarm(0)
        threading.Timer(1, os.kill, [os.getpid(), signal.SIGINT]).start()
        try:
            threading.Event().wait()
        except KeyboardInterrupt:
            done([*times, now()])
    """).value == [2, 3, 4, 5.5]


def test_it_is_asked_to_end_before_it_is_killed(lockstep):
    ran = lockstep(
        """
        import signal
        def tidy(*_):
            print("tidying"); time.sleep(0.5); print("tidied"); time.sleep(5); print("too late")
        signal.signal(signal.SIGTERM, tidy)
        time.sleep(100)
        """,
        for_s=1,
    )
    assert ran.output == "tidying\ntidied\n"


CHANCE = """
    import asyncio, dataclasses, os, random, secrets, threading, uuid
    class Switch:
        def __init__(self, name): self.name = name
    @dataclasses.dataclass(frozen=True)
    class Key:
        port: int
    class Name(Switch, str):
        pass
    assert len({Key(1), Key(1), Name("a"), "a"}) == 2 and vars(Switch(1)) == {"name": 1}
    padding = [object() for _ in range(os.getpid() % 997)]
    async def order():
        async def give(n): return n
        finished, _ = await asyncio.wait([asyncio.ensure_future(give(n)) for n in range(30)])
        first = [await each for each in asyncio.as_completed([give(n) for n in range(30)])]
        return [task.result() for task in finished] + first
    done({
        "drawn": [random.random(), random.Random().random(), secrets.token_hex(), uuid.uuid4().hex],
        "strings": list(set("abcdefghijklmnop")),
        "objects": [each.name for each in {Switch(n) for n in range(300)}],
        "threads": [each.name for each in {threading.Thread(name=f"t{n}") for n in range(30)}],
        "tasks": asyncio.run(order()),
    })
"""


def test_chance_and_the_order_of_sets_depend_on_the_seed_alone(lockstep):
    first, again, other = (lockstep(CHANCE, seed=seed).value for seed in (1, 1, 2))
    assert first == again
    assert all(a != b for a, b in zip(first["drawn"], other["drawn"], strict=True))
    assert first["strings"] != other["strings"]


def test_numpys_generators_are_seeded_too(tmp_path):
    source = """
        import numpy.random
        done([numpy.random.rand(), numpy.random.default_rng().random()])
    """
    first, again, other = (Runner(tmp_path)(source, seed=seed).value for seed in (1, 1, 2))
    assert first == again
    assert not set(first) & set(other)


@pytest.mark.parametrize(
    ("last", "ended"),
    [
        ("", ""),
        ("sys.exit(3)", "exited with status 3"),
        ("sys.exit('sorry')", "exited with status 1"),
        ("1 / 0", "exited with status 1"),
    ],
)
def test_a_program_ends_as_python_would_end_it(lockstep, last, ended):
    ran = lockstep(f"""
        import atexit, sys, threading
        atexit.register(print, "at exit")
        threading.Timer(2, print, ["thread"]).start()
        threading.Thread(target=time.sleep, args=(100,), daemon=True).start()
        {last}
    """)
    assert (ran.ended, round(ran.model_s)) == (ended, 2)
    assert ran.output.endswith("thread\nat exit\n")
    assert "lockstep" not in ran.output.replace(str(lockstep.folder), "")


@pytest.mark.parametrize(
    ("last", "ended"),
    [("os._exit(4)", "exited with status 4"), ("os.kill(os.getpid(), 9)", "died of signal 9")],
)
def test_a_sudden_end_is_reported(tmp_path, last, ended):
    ran = Runner(tmp_path)(f"\nimport os; time.sleep(1); {last}")
    assert (ran.ended, round(ran.model_s)) == (ended, 1)


def test_locks_that_the_standard_library_made_at_its_import_take_turns_too(lockstep):
    assert lockstep(
        """
        import logging, threading
        from concurrent.futures import ThreadPoolExecutor as Pool
        class Slow:
            def __str__(self):
                time.sleep(1); return "slow"
        log = logging.getLogger("x")
        writers = [threading.Thread(target=log.error, args=[Slow()]) for _ in "ab"]
        [each.start() for each in writers]; [each.join() for each in writers]
        done([now(), Pool().submit(lambda: Pool().submit(int).result()).result()])
    """,
        limit_s=10,
    ).value == [2, 0]


def test_the_queues_of_multiprocessing_serve_between_threads(lockstep):
    assert lockstep(
        """
        import multiprocessing, multiprocessing.pool, threading
        items, event = multiprocessing.Queue(), multiprocessing.Event()
        threading.Timer(1, items.put, ["x"]).start(); threading.Timer(2, event.set).start()
        times = [items.get() and now(), event.wait() and now()]
        with multiprocessing.pool.ThreadPool(2) as pool:
            pool.map(time.sleep, [1, 1])
        done([round(each) for each in (*times, now())])
    """,
        limit_s=10,
    ).value == [1, 2, 3]


def test_hundreds_of_threads_can_start_with_no_wait_between_them(lockstep):
    source = """
        import threading
        workers = [threading.Thread(target=time.sleep, args=[1]) for _ in range(300)]
        [each.start() for each in workers]; [each.join() for each in workers]
        done(round(now()))
    """
    assert lockstep(source, limit_s=10).value == 1
