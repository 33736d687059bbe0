"""The same gRPC calls give the same results over real gRPC and over the lockstep channel."""

import json
import sys
from pathlib import Path

import pytest

from tcamlab.testbed import Testbed
from tests.lockstep.harness import SHELL_PYTHON, closed_port, needs_shell
from tests.support import ROOT


def results_on(clock, python, folder):
    out = folder / f"{clock}.json"
    with closed_port() as port:
        script = Path(__file__).with_name("grpc_calls.py")
        command = [str(each) for each in (python, script, out, ROOT / "p4/compiled", port)]
        settings = {"profile": "bcm-1.0", "tcam_size": 4000, "start_after_s": 0}
        with Testbed(clock, topo="single:2", controller_command=command, **settings) as net:
            for _ in range(600):
                if out.exists():
                    return json.loads(out.read_text())
                net.sleep(0.1)
                net.settle()  # which raises if the controller has crashed
    pytest.fail("the controller never finished")


@pytest.mark.live
@pytest.mark.parametrize(
    "python",
    [sys.executable, pytest.param(SHELL_PYTHON, marks=needs_shell)],
    ids=["our protobuf", "protobuf 3.20"],
)
def test_good_and_bad_calls_have_the_same_results_and_exception_types(tmp_path, python):
    real, lockstep = (results_on(clock, python, tmp_path) for clock in ("wall", "virtual"))
    assert lockstep == real
    assert real["partly refused"][0] == "grpc._channel._InactiveRpcError"
    assert real["aio: partly refused"][-1] == [6, 0]
    assert real["deadline"][1] == real["aio: deadline"][1] == "DEADLINE_EXCEEDED"
