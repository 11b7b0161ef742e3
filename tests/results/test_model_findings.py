import pymc as pm
import pytest
from helpers import quietly
from scipy import stats

import pymc_rare as pmr


def offset_sensor():
    offset, strength = pm.Bernoulli("offset", 1e-3), pm.Normal("strength", 10, 1.5)
    pm.Normal("reading", strength + 4 * offset, 0.1, observed=11.0)
    return pm.Normal("load", 6, 1) > strength


def squared(mean):
    x = pm.Normal("x", mean, 1)
    pm.Normal("reading", x**2, 0.1, observed=9.0)
    return pm.Normal("load") - 0.5 * x > 4


def lost_modes(result):
    return [finding for finding in pmr.diagnose(result) if "separate mode" in finding]


@pytest.mark.parametrize("method", ["auto", "subset"])
@pytest.mark.parametrize(("build", "place"), [(offset_sensor, "strength = 7.0"), (lambda: squared(1), "x = -2.99")])
def test_a_lesser_mode_of_the_posterior_is_reported(method, build, place):
    with pm.Model():
        [finding] = lost_modes(quietly(build(), method=method, draws=500))
    assert place in finding


@pytest.mark.parametrize("mean", [0, 8])
def test_a_mode_that_is_visited_or_negligible_is_not(mean):
    with pm.Model():
        assert not lost_modes(quietly(squared(mean), draws=500))


def test_a_stall_at_a_state_that_the_data_rule_out_bounds_nothing():
    with pm.Model():
        offset, x = pm.Bernoulli("offset", 0.01), pm.Normal("x")
        pm.Normal("reading", x + 5 * offset, 0.5, observed=0.0)
        result = quietly(pm.Normal("load") + 0.5 * x + 6 * offset > 5, max_calls=20_000)
    assert pmr.estimate(result).interval[1] > stats.norm.sf(5 / 1.05**0.5)
    assert any("stalled" in finding for finding in pmr.diagnose(result))
