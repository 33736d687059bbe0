import sys

import pytest

from tests.lockstep.harness import Runner, find_python

OTHERS = [pytest.param(version, marks=pytest.mark.slow) for version in ("3.8", "3.13")]


@pytest.fixture(params=["ours", *OTHERS])
def lockstep(request, tmp_path):
    """Runs a program in lockstep on our Python, and on an old and a new one if they are here."""
    python = sys.executable if request.param == "ours" else find_python(request.param)
    if python is None:
        pytest.skip(f"Python {request.param} is not installed")
    return Runner(tmp_path, python)
