"""`async def` tests run on the virtual clock, or on the live one if they are marked for it."""

import inspect
import signal

import pytest
from hypothesis import HealthCheck, settings

from tcamlab.agent.targets import bmv2
from tcamlab.core.clock.live_loop import run_live
from tcamlab.core.clock.virtual_loop import run_virtual
from tcamlab.testbed.backends.live.requirements import live_obstacle

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

_NO_BMV2 = "BMv2's simple_switch_grpc is not on PATH"


def pytest_configure(config):
    # A shell starts a background job with SIGINT ignored, and our children would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    config.addinivalue_line("markers", "live: runs on the live clock, over real gRPC")
    config.addinivalue_line("markers", "mininet: starts a Mininet network, and so needs root")
    config.addinivalue_line("markers", "bmv2: needs BMv2")
    config.addinivalue_line("markers", "alone: runs in real time, or on fixed ports")
    config.addinivalue_line("markers", "slow: takes several seconds, so `make quick` leaves it out")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("live") or item.get_closest_marker("mininet"):
            item.add_marker("alone")


def pytest_runtest_setup(item):
    if item.get_closest_marker("bmv2") and not bmv2.installed():
        pytest.skip(_NO_BMV2)
    if item.get_closest_marker("mininet") and (obstacle := live_obstacle()):
        pytest.skip(obstacle)


def pytest_pyfunc_call(pyfuncitem):
    test = pyfuncitem.obj
    if not inspect.iscoroutinefunction(test):
        return None
    is_live = pyfuncitem.get_closest_marker("live") or pyfuncitem.get_closest_marker("mininet")
    arguments = {name: pyfuncitem.funcargs[name] for name in inspect.signature(test).parameters}
    (run_live if is_live else run_virtual)(test(**arguments))
    return True


@pytest.fixture(params=["embedded", pytest.param("bmv2", marks=pytest.mark.bmv2)])
def target(request):
    return request.param
