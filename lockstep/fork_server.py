"""The process that has done the controller's imports, and forks once for each run.

A process with threads cannot be forked, so it stops at the first thing that belongs to one run,
wherever in the user's code that is. Each child then carries on from there.
"""

from __future__ import annotations

import gc
import os
import signal
import socket
from array import array
from contextlib import suppress
from os import _exit, kill, read, write
from select import select

from .wire import Ended, Link

_receive_message = socket.socket.recvmsg  # before the stand-ins replace it


def end_with_testbed(requests: socket.socket) -> int:
    """Start a process that kills this whole group once standard input closes, and return its id.

    The testbed holds the other end, so even a controller that computes for ever dies with it.
    """
    keeper = os.fork()
    if keeper == 0:
        requests.close()
        with suppress(OSError):
            read(0, 1)
        os.killpg(0, signal.SIGKILL)
    return keeper


def serve(requests: socket.socket, keeper: int) -> Link:
    """Fork for each request. Only the children return, each with its link to a network.

    A request is a byte with two descriptors: the link, and the file for the run's output.
    """
    gc.freeze()  # or each run's collector would touch, and so copy, every page
    children: dict[int, tuple[int, Link]] = {}  # by a pipe that closes when the child ends
    while True:
        for ready in select([requests.fileno(), *children], [], [])[0]:
            if ready in children:
                os.close(ready)
                _report_end(*children.pop(ready))
                continue
            descriptors = _next_request(requests)
            if not descriptors:
                _end_all([keeper, *(pid for pid, _ in children.values())])
            link, log = Link(socket.socket(fileno=descriptors[0])), descriptors[1]
            watched, held = os.pipe()
            pid = os.fork()
            if pid == 0:
                for each in (requests, *(other.socket for _, other in children.values())):
                    each.close()
                _redirect_output(log)
                return link
            os.close(held)
            os.close(log)
            children[watched] = pid, link


def _next_request(requests: socket.socket) -> list[int]:
    descriptors = array("i")
    with suppress(OSError):
        for _, _, data in _receive_message(requests, 1, socket.CMSG_SPACE(8))[1]:
            descriptors.frombytes(data)
    return list(descriptors)


def _redirect_output(log: int) -> None:
    """Send output to a run's log, which begins with whatever the imports printed."""
    write(log, os.pread(1, os.fstat(1).st_size, 0))
    os.dup2(log, 1)
    os.dup2(log, 2)
    os.close(log)


def _report_end(pid: int, link: Link) -> None:
    kill(pid, signal.SIGKILL)  # in case it has only closed the pipe
    _, how, used = os.wait4(pid, 0)
    status = -os.WTERMSIG(how) if os.WIFSIGNALED(how) else os.WEXITSTATUS(how)
    with link.socket, suppress(OSError):
        link.send(Ended(status, used.ru_utime + used.ru_stime))


def _end_all(pids: list[int]) -> None:
    for pid in pids:
        kill(pid, signal.SIGKILL)
        os.waitpid(pid, 0)
    _exit(0)
