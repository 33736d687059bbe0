"""`select`, and reading from pipes, socket pairs and standard input.

These are real descriptors, but only the controller's own threads can make them ready. So a wait is
a look at them, without blocking, whenever another thread has run.
"""

from __future__ import annotations

import io
import os
import select
import selectors
import socket
import stat
import sys
from contextlib import suppress
from functools import partial
from typing import Any, Callable

from ..lines import is_importing_library
from ..patching import patch, replace
from ..scheduler import scheduler

_real_select, _real_read, _real_write = select.select, os.read, os.write
_CHUNK = 512
"""What every POSIX system can write without blocking, once a descriptor is writable."""


def install() -> None:
    replace(select, select=_select)
    replace(os, read=_read, write=_write)
    patch(selectors.SelectSelector, _select=staticmethod(_select))
    patch(selectors, DefaultSelector=selectors.SelectSelector)
    for name, selector, per_s in (("poll", "PollSelector", 1000), ("epoll", "EpollSelector", 1)):
        if hasattr(select, name):
            make = partial(_Poller, getattr(select, name), per_s)
            patch(select, **{name: make})
            patch(getattr(selectors, selector), _selector_cls=staticmethod(make))
    for name in ("accept", "recv", "recv_into", "recvfrom", "recvfrom_into", "recvmsg"):
        patch(socket.socket, **{name: _when_readable(getattr(socket.socket, name))})
    patch(socket.socket, sendall=_send_all)
    stdin = io.TextIOWrapper(_Input(), encoding="utf-8")
    patch(sys, stdin=stdin, __stdin__=stdin)


def feed_input(text: str) -> None:
    """Make standard input a pipe that gives this text, and then stays open and silent."""
    reading, writing = os.pipe()
    os.dup2(reading, 0)
    os.close(reading)
    os.set_blocking(writing, False)
    _Input.pipe, _Input.unsent = writing, text.encode()
    _Input.top_up()


class _Input(io.RawIOBase):
    """Standard input. A buffered reader would hold a real lock while it waits."""

    name, pipe, unsent = "<stdin>", -1, b""

    @classmethod
    def top_up(cls) -> None:
        with suppress(BlockingIOError):
            while cls.unsent:
                cls.unsent = cls.unsent[_real_write(cls.pipe, cls.unsent) :]

    def fileno(self) -> int:
        return 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = _read(0, len(buffer))
        buffer[: len(data)] = data
        return len(data)


class _Poller:
    """A `poll` or an `epoll` object, whose timeouts come in units of 1 / `per_s` seconds."""

    def __init__(self, make: Callable[..., Any], per_s: int, *args: Any, **kwargs: Any) -> None:
        self._real, self._per_s = make(*args, **kwargs), per_s

    def poll(self, timeout: float | None = None, *args: Any, **kwargs: Any) -> Any:
        if is_importing_library():
            return self._real.poll(timeout, *args, **kwargs)
        seconds = None if timeout is None or timeout < 0 else timeout / self._per_s
        return _until_any(lambda: [self._real.poll(0, *args, **kwargs)], seconds)[0]

    def __getattr__(self, name: str) -> Any:
        return getattr(self._real, name)

    def __enter__(self) -> _Poller:
        return self

    def __exit__(self, *_: object) -> None:
        self._real.close()


def _until_any(look: Callable[[], Any], timeout: float | None) -> Any:
    """Return the lists that `look` gives, once one of them is not empty or the time is up."""
    found = look()
    errors: list[Exception] = []

    def is_over() -> bool:
        nonlocal found
        if not (any(found) or errors):
            try:
                found = look()
            except (OSError, ValueError) as error:  # another thread has closed a descriptor
                errors.append(error)
        return any(found) or bool(errors)

    if timeout == 0:
        scheduler.poll()
    elif not any(found):
        scheduler.wait(is_over, timeout)
    if errors:
        raise errors[0]
    return found


def _select(reading: Any, writing: Any, failing: Any, timeout: float | None = None) -> Any:
    if timeout is not None and timeout < 0:
        raise ValueError("timeout must be non-negative")
    if timeout != 0 and is_importing_library():
        return _real_select(reading, writing, failing, timeout)
    return _until_any(
        partial(_real_select, list(reading), list(writing), list(failing), 0), timeout
    )


def _read(descriptor: int, size: int) -> bytes:
    if descriptor == 0:
        scheduler.begin()
        _Input.top_up()
    if size and os.get_blocking(descriptor):
        _select([descriptor], [], [])
    return _real_read(descriptor, size)


def _write(descriptor: int, data: Any) -> int:
    if not os.get_blocking(descriptor) or stat.S_ISREG(os.fstat(descriptor).st_mode):
        return _real_write(descriptor, data)
    view = memoryview(data).cast("B")
    for start in range(0, len(view), _CHUNK):
        _select([], [descriptor], [])
        _real_write(descriptor, view[start : start + _CHUNK])
    return len(view)


def _when_readable(receive: Callable[..., Any]) -> Callable[..., Any]:
    def wait_and_receive(end: socket.socket, *args: Any, **kwargs: Any) -> Any:
        if end.gettimeout() != 0 and not any(_select([end], [], [], end.gettimeout())):
            raise socket.timeout("timed out")
        return receive(end, *args, **kwargs)

    return wait_and_receive


def _send_all(end: socket.socket, data: Any, flags: int = 0) -> None:
    view = memoryview(data).cast("B")
    while view:
        if end.gettimeout() != 0 and not any(_select([], [end], [], end.gettimeout())):
            raise socket.timeout("timed out")
        view = view[end.send(view, flags | socket.MSG_DONTWAIT) :]
