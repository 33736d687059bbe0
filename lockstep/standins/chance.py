"""Random numbers and hashes that depend on the run's seed alone.

PYTHONHASHSEED fixes the hashes of strings. An object is hashed by its address, which differs from
run to run, and with it the order of a set of switches or tasks. So the objects that a controller is
likely to put in a set are numbered in the order in which they are first hashed.
"""

from __future__ import annotations

import builtins
import os
import random
import sys
import threading
import weakref
from abc import ABC
from concurrent.futures import Future
from itertools import count
from typing import Any, Callable, Generic

from ..lines import CLIENTS, is_importing_library, is_users
from ..patching import patch, replace
from ..scheduler import scheduler

_entropy = random.Random(os.environ.get("PYTHONHASHSEED"))
_real_seed, _real_build_class = random.Random.seed, builtins.__build_class__
_numbers: dict[int, tuple[int, weakref.ref[object]]] = {}
_next_number = count(1)


def install() -> None:
    replace(os, urandom=_urandom, getrandom=lambda size, flags=0: _urandom(size))
    patch(random.Random, seed=_seed)
    patch(random, seed=vars(random)["_inst"].seed)
    random.seed()
    patch(builtins, __build_class__=_build_class)
    for kind in (threading.Thread, Future):
        patch(kind, __hash__=number_of)


def reseed(seed: str) -> None:
    """Start a run's random numbers, in every generator that was seeded while importing."""
    _entropy.seed(seed)
    random.seed()
    if "numpy.random" in sys.modules:
        sys.modules["numpy.random"].seed(_entropy.getrandbits(32))


def number_of(thing: object) -> int:
    """Return an object's number, as a hash that is the same in every run."""
    key = id(thing)
    if key not in _numbers:
        try:
            _numbers[key] = next(_next_number), weakref.ref(thing, lambda _: _numbers.pop(key))
        except TypeError:  # it has slots, and none for a weak reference
            return object.__hash__(thing)
    return _numbers[key][0]


class Numbered:
    """The base that the user's classes get in place of `object`, for the sake of its hash."""

    __slots__ = ()

    def __hash__(self) -> int:
        if type(self).__eq__ is object.__eq__:
            return number_of(self)
        return super().__hash__()  # it was mixed into a class with values, such as `str`


def _build_class(body: Callable[..., Any], name: str, /, *bases: Any, **keywords: Any) -> Any:
    is_root = all(getattr(base, "__origin__", base) in (object, ABC, Generic) for base in bases)
    package = str(body.__globals__.get("__name__")).partition(".")[0]
    if is_root and not keywords and (package in CLIENTS or is_users(body.__code__.co_filename)):
        bases = (*(base for base in bases if base is not object), Numbered)
    return _real_build_class(body, name, *bases, **keywords)


def _urandom(size: int) -> bytes:
    return _entropy.getrandbits(8 * size).to_bytes(size, "little") if size else b""


def _seed(generator: random.Random, a: Any = None, version: int = 2) -> None:
    if a is not None and generator is vars(random)["_inst"] and not is_importing_library():
        scheduler.begin()  # or the run's own seed would replace the user's
    _real_seed(generator, _entropy.getrandbits(128) if a is None else a, version)
