"""Running the user's script, module or command as Python itself would, through to its exit."""

from __future__ import annotations

import atexit
import builtins
import os
import re
import runpy
import sys
from importlib.machinery import SourceFileLoader
from types import ModuleType, TracebackType
from typing import Callable, NoReturn

from . import escapes, lines
from .patching import patch, replace
from .rewriting import compile_users
from .scheduler import scheduler
from .standins import threads

_ENTRY_POINT = re.compile(rb"^from (\w+)[\w.]* import \w+$", re.MULTILINE)


def run(words: list[str]) -> NoReturn:
    """Run what follows the interpreter's options: a script, `-m MODULE` or `-c CODE`."""
    replace(os, _exit=scheduler.leave)
    main = ModuleType("__main__")
    patch(main, __builtins__=builtins)
    sys.modules["_lockstep.__main__"] = sys.modules["__main__"]
    sys.modules["__main__"] = main
    status = _status_of(lambda: _run_main(main, words))
    scheduler.begin()
    _status_of(threads.join_all)
    atexit._run_exitfuncs()
    escapes.check_open_sockets()
    scheduler.leave(status)


def _run_main(main: ModuleType, words: list[str]) -> None:
    run_module = vars(runpy)["_run_module_as_main"]
    if words[0] == "-m":
        _set_arguments(["-m", *words[2:]], os.getcwd())
        _claim_package(words[1].partition(".")[0])
        run_module(words[1])
    elif words[0] == "-c":
        _set_arguments(["-c", *words[2:]], "")
        exec(compile_users(words[1], "<command>", is_main=True), vars(main))
    elif os.path.isdir(words[0]) or words[0].endswith((".zip", ".pyz")):
        _set_arguments(words, None)
        sys.path.insert(0, os.path.abspath(words[0]))
        run_module("__main__", False)
    else:
        _set_arguments(words, os.path.dirname(os.path.realpath(words[0])))
        _run_script(main, os.path.abspath(words[0]))


def _run_script(main: ModuleType, file: str) -> None:
    loader = SourceFileLoader("__main__", file)
    try:
        source = loader.get_data(file)
    except OSError as error:
        print(f"{sys.executable}: can't open file {file!r}: {error.strerror}", file=sys.stderr)
        sys.exit(2)
    lines.claim(file)
    if os.path.dirname(file) == os.path.dirname(sys.executable):  # pip made it, to start a package
        for package in _ENTRY_POINT.findall(source):
            _claim_package(package.decode())
    patch(main, __file__=file, __loader__=loader, __cached__=None)
    exec(compile_users(source, file, is_main=True), vars(main))


def _set_arguments(arguments: list[str], first_on_path: str | None) -> None:
    sys.argv[:] = arguments
    is_safe = getattr(sys.flags, "safe_path", False) or os.environ.get("PYTHONSAFEPATH")
    if first_on_path is not None and not is_safe:
        sys.path.insert(0, first_on_path)


def _claim_package(name: str) -> None:
    lines.claim(f"-packages/{name}/")
    lines.claim(f"-packages/{name}.py")


def _status_of(action: Callable[[], object]) -> int:
    """Return the exit status that an action leads to, and print any error as Python would."""
    try:
        action()
    except SystemExit as leaving:
        if leaving.code is None or isinstance(leaving.code, int):
            return leaving.code or 0
        print(leaving.code, file=sys.stderr)
        return 1
    except BaseException as error:
        error.__traceback__ = _without_our_frames(error.__traceback__)
        sys.excepthook(type(error), error, error.__traceback__)
        return 1
    return 0


def _without_our_frames(traceback: TracebackType | None) -> TracebackType | None:
    kept = []
    while traceback:
        file = traceback.tb_frame.f_code.co_filename
        if not (lines.is_ours(file) or file.startswith("<frozen importlib")):
            kept.append(traceback)
        traceback = traceback.tb_next
    for entry in reversed(kept):
        entry.tb_next, traceback = traceback, entry
    return traceback
