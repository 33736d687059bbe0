"""The script that the user's interpreter is started with. Even Python 2 can parse it."""

import sys

if sys.version_info < (3, 8):  # noqa: UP036
    sys.exit("lockstep needs Python 3.8 or newer, and this is " + sys.version.split()[0])

import importlib
import os
import types

# The package gets a private name, since this interpreter may have another tcamlab, or none.
_package = sys.modules["_lockstep"] = types.ModuleType("_lockstep")
_package.__path__ = [os.path.dirname(os.path.realpath(__file__))]
if sys.path[:1] == _package.__path__:
    del sys.path[0]
importlib.import_module("_lockstep.launch").main(int(sys.argv[1]), sys.argv[2:])
