"""Settings shared by the tests and the doctests."""

import asyncio
import os

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

matplotlib.use("Agg")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=30, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture(autouse=True, scope="session")
def zarr_on_one_thread():
    """zarr hands each tiny read, write and codec call to a thread, which takes several times as long as the call."""

    async def call(function, /, *arguments, **options):
        return function(*arguments, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(asyncio, "to_thread", call)
        yield


def pytest_configure(config):
    if os.environ.get("NUMBA_DISABLE_JIT") == "1":
        # The random streams wrap around on purpose, which numpy reports and compiled code does not.
        config.addinivalue_line("filterwarnings", "ignore:overflow encountered in scalar:RuntimeWarning")
