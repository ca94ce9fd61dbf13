import signal
import traceback

import pytest
from hypothesis import HealthCheck, settings

import icpolars as ic
from icpolars.kernels.compile.built import NotBuiltError

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=60,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# A run that a script starts in the background ignores Ctrl-C, and the tests of it would then last for hours.
if signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture
def bcos():
    return ic.datasets.load("bcos")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """A wheel has no way in to an inner kernel. Skip a test that calls one itself; the package may not."""
    try:
        return (yield)
    except NotBuiltError as error:
        callers = [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)]
        if any(name.startswith("icpolars.") and ".kernels.compile" not in name for name in callers):
            raise
        pytest.skip("calls an inner kernel, which needs Numba")
