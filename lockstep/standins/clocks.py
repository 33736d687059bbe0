"""`time` and `datetime` on the model's clock."""

from __future__ import annotations

import datetime
import gc
import sys
import time
import warnings
from typing import Any, Callable

from ..lines import is_importing_library
from ..patching import replace
from ..scheduler import LEAST_WAIT_S, scheduler
from ..wire import EPOCH_S

UPTIME_S = 1000
"""The monotonic clock at model time zero. Code that starts with `last = 0` expects it far off."""

_real_sleep, _real_strftime, _real_asctime = time.sleep, time.strftime, time.asctime


def install() -> None:
    starts = {"time": EPOCH_S, "monotonic": UPTIME_S, "perf_counter": UPTIME_S}
    starts.update(process_time=0, thread_time=0)
    replace(
        time,
        **{name: _seconds(start) for name, start in starts.items()},
        **{f"{name}_ns": _nanoseconds(start) for name, start in starts.items()},
        **{name: _now_by_default(getattr(time, name)) for name in ("gmtime", "localtime", "ctime")},
        clock_gettime=lambda clock: _seconds(_start_of(clock))(),
        clock_gettime_ns=lambda clock: _nanoseconds(_start_of(clock))(),
        asctime=lambda when=None: _real_asctime(when or time.localtime()),
        strftime=lambda form, when=None: _real_strftime(form, when or time.localtime()),
        sleep=_sleep,
    )
    # The class is changed in place. A subclass would break libraries in C, and `isinstance`.
    methods = gc.get_referents(vars(datetime.datetime))[0]
    methods["now"] = methods["today"] = classmethod(_now)
    methods["utcnow"] = classmethod(_utcnow)
    gc.get_referents(vars(datetime.date))[0]["today"] = classmethod(_today)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        sys._clear_type_cache()


def _seconds(start: int) -> Callable[[], float]:
    return lambda: start + scheduler.read_clock()


def _nanoseconds(start: int) -> Callable[[], int]:
    return lambda: start * 10**9 + round(scheduler.read_clock() * 1e9)


def _start_of(clock: int) -> int:
    return EPOCH_S if clock == time.CLOCK_REALTIME else UPTIME_S


def _now_by_default(convert: Callable[[float], Any]) -> Callable[..., Any]:
    return lambda seconds=None: convert(time.time() if seconds is None else seconds)


def _sleep(seconds: float) -> None:
    if not seconds >= 0:
        raise ValueError("sleep length must be non-negative")
    if is_importing_library():  # it may be waiting for a real process
        _real_sleep(seconds)
    elif seconds < LEAST_WAIT_S:
        scheduler.poll()
        scheduler.idle(LEAST_WAIT_S)
    else:
        scheduler.wait(bool, float(seconds))


def _now(cls: type[datetime.datetime], tz: datetime.tzinfo | None = None) -> datetime.datetime:
    return cls.fromtimestamp(time.time(), tz)


def _utcnow(cls: type[datetime.datetime]) -> datetime.datetime:
    return _now(cls, datetime.timezone.utc).replace(tzinfo=None)


def _today(cls: type[datetime.date]) -> datetime.date:
    return cls.fromtimestamp(time.time())
