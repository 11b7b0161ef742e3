"""A saved result cannot be run again with more work, so it is held to what it recorded."""

from pathlib import Path

import arviz as az
import pytest
from scipy import stats

import pymc_rare as pmr


def test_the_oldest_result_gives_its_recorded_value_and_an_interval_that_holds():
    found = pmr.estimate(az.from_netcdf(Path(__file__).parents[1] / "fixtures" / "result-1.nc"))
    assert (found.probability, *found.interval) == pytest.approx((1.338443e-5, 1.268089e-5, 1.412699e-5), rel=1e-6)
    assert found.interval[0] < 0.99 * stats.norm.sf(5) + 0.01 * stats.norm.sf(3) < found.interval[1]
