import os
import resource
from pathlib import Path

# Several test processes share the cores; idle BLAS threads would spin on them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Not the user's cache. It lasts between runs, since the virtual radios take a while to build.
os.environ["XDG_CACHE_HOME"] = str(Path(__file__).parents[1] / ".pytest_cache" / "user-cache")

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

import sdr_app.radio  # noqa: F401  (quietens GNU Radio's log before anything imports it)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
pytest.register_assert_rewrite("tests.support")
# Every process that a test starts inherits this, so no recording can fill the disk.
resource.setrlimit(resource.RLIMIT_FSIZE, (2 << 30, resource.getrlimit(resource.RLIMIT_FSIZE)[1]))


@pytest.fixture
def rng():
    return np.random.default_rng(2135)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Spread the tests so that both cores stay busy to the end."""
    # A long test that starts last would run alone.
    items.sort(key=lambda item: item.path.name not in ("test_pages.py", "test_quality.py"))
    # The real-time tests mostly wait, so two queues of them run beside the busy tests.
    waiting = (item for item in items if item.path.name == "test_virtual_radios.py")
    for number, item in enumerate(waiting):
        item.add_marker(pytest.mark.xdist_group(f"radio-{number % 2}"))
