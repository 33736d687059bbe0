"""The `tcamlab_network` fixture. pytest loads this everywhere, so it imports the rest late."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from tcamlab.testbed.api.testbed import Testbed


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption(
        "--tcamlab-clock",
        choices=["virtual", "wall", "live"],
        help="the clock of tcamlab_network, where a test names none (default: virtual)",
    )


@pytest.fixture
def tcamlab_network(request: pytest.FixtureRequest) -> Iterator[Callable[..., "Testbed"]]:
    """Give a function that starts a `Testbed` from its settings. Each stops when the test ends."""
    from tcamlab.testbed.api.testbed import Testbed
    from tcamlab.testbed.backends.live.requirements import live_obstacle
    from tcamlab.testbed.backends.mode import DEFAULT_CLOCK, Clock

    with ExitStack() as stack:

        def start(**settings: Any) -> Testbed:
            settings.setdefault(
                "clock", request.config.getoption("--tcamlab-clock") or DEFAULT_CLOCK
            )
            if Clock.named(settings["clock"]).uses_mininet and (obstacle := live_obstacle()):
                pytest.skip(obstacle)
            return stack.enter_context(Testbed(**settings))

        yield start
