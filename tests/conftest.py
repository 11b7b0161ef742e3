from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from pymc_rare import sampling

matplotlib.use("Agg")
threadpool_limits(1)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """Make studies of the tests in slow.txt, which each take over a second."""
    slow = set(Path(__file__).with_name("slow.txt").read_text("utf-8").splitlines())
    for item in items:
        if item.nodeid.removeprefix("tests/") in slow:
            item.add_marker(pytest.mark.slow)
            item.add_marker(pytest.mark.study)


@pytest.fixture
def without_diagram(monkeypatch):
    """Make the default method sample a Boolean event, as it does one whose decision diagram is too large."""
    monkeypatch.setattr(sampling, "exact_route", lambda *args: sampling.ExactRoute())
