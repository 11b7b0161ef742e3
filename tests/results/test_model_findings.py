from functools import partial

import numpy as np
import pymc as pm
import pytensor
import pytest
from helpers import assert_right, assert_solves, quietly, sample
from scipy import stats

import pymc_rare as pmr
from pymc_rare.smc import posterior_modes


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


def offset_sensor_truth():
    weight = stats.norm.pdf([11, 7], 10, np.hypot(1.5, 0.1)) * [0.999, 0.001]
    variance = 1 / (1 / 1.5**2 + 100)
    return np.average(
        stats.norm.cdf(6, variance * (10 / 1.5**2 + np.array([1100, 700])), (1 + variance) ** 0.5), weights=weight
    )


def squared_truth(mean):
    x = np.linspace(-4, 4, 40_001)
    return np.average(stats.norm.sf(4 + x / 2), weights=stats.norm.pdf(x, mean) * stats.norm.pdf(9, x**2, 0.1))


@pytest.mark.parametrize("method", ["auto", "subset"])
@pytest.mark.parametrize(
    ("build", "truth"),
    [(offset_sensor, offset_sensor_truth()), *((partial(squared, mean), squared_truth(mean)) for mean in (1, 2, 8))],
)
def test_a_lesser_mode_of_the_posterior_is_carried(method, build, truth):
    with pm.Model():
        assert_solves(build(), truth, method=method, rel=0.1 if method == "auto" else 0.35)


def test_the_error_bar_holds_that_of_a_modes_mass(monkeypatch):
    monkeypatch.setattr(posterior_modes, "WEIGHING", 30)
    with pm.Model():
        assert pmr.estimate(quietly(squared(1), max_calls=20_000)).cov > 0.05


@pytest.mark.parametrize(("build", "place"), [(offset_sensor, "strength = 7.0"), (lambda: squared(1), "x = -2.99")])
def test_a_method_that_does_not_carry_a_mode_reports_it(build, place):
    with pm.Model():
        [finding] = lost_modes(quietly(build(), method="cross_entropy", draws=500))
    assert place in finding


@pytest.mark.parametrize("mean", [0, 8])
def test_a_mode_that_is_visited_or_negligible_is_not_reported(mean):
    with pm.Model():
        assert not lost_modes(quietly(squared(mean), draws=500, step="acs"))


def test_a_stall_at_a_state_that_the_data_rule_out_bounds_nothing():
    with pm.Model():
        offset, x = pm.Bernoulli("offset", 0.01), pm.Normal("x")
        pm.Normal("reading", x + 5 * offset, 0.5, observed=0.0)
        result = quietly(pm.Normal("load") + 0.5 * x + 6 * offset > 5, max_calls=20_000)
    assert pmr.estimate(result).interval[1] > stats.norm.sf(5 / 1.05**0.5)
    assert any("stalled" in finding for finding in pmr.diagnose(result))


def test_rare_states_that_the_proposal_tries_are_not_reported():
    with pm.Model():
        working = pm.Bernoulli("starts", 1 - 1e-5, shape=2).cumprod()
        life = pm.Exponential("life", 1, shape=3)
        result = sample(life[0] + (working * life[1:]).sum() < 0.01, max_calls=20_000)
    assert_right(result, [1e-5, 1e-5, 1 - 2e-5] @ stats.gamma.cdf(0.01, [1, 2, 3]), rel=0.15)


def test_single_precision_is_reported():
    def findings():
        with pm.Model():
            return pmr.diagnose(quietly((pm.Bernoulli("up", 1 - 1e-8) < 1) | (pm.Normal("x") > 6), max_calls=4000))

    with pytensor.config.change_flags(floatX="float32"):
        assert any("float32" in finding for finding in findings())
    assert not findings()


@pytest.mark.parametrize(("logit", "is_spoilt"), [(np.float32(18), True), (np.int16(18), True), (np.float32(3), False)])
def test_a_constant_that_single_precision_rounds_to_one_is_pointed_out(logit, is_spoilt):
    with pm.Model():
        found = pmr.diagnose(quietly(pm.Bernoulli("up", logit_p=np.full(3, logit)).sum() < 3))
    assert any("computes a constant by Sigmoid in float32" in finding for finding in found) == is_spoilt


def test_a_rare_state_that_the_failures_hold_is_not_said_to_be_missed():
    with pm.Model():
        tripped = pm.Bernoulli("tripped", 1e-6)
        pm.Normal("reading", 2.0 * tripped, observed=0.0)
        margin = pmr.blackbox(lambda tripped, x: np.where(tripped, -1, 5.2 - x), batched=True)
        result = quietly(margin(tripped, pm.Normal("x")), max_calls=20_000)
    assert_right(result, 1e-6 * np.exp(-2) + stats.norm.sf(5.2), rel=0.2)
    assert not any("too rare" in finding for finding in pmr.diagnose(result))
