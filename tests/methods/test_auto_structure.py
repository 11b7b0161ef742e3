"""The default method on unions, intersections and like elements, and on modes that differ in kind."""

import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import assert_close, assert_right, quietly, sample
from scipy import special, stats

import pymc_rare as pmr
from pymc_rare.importance_sampling.families import Families
from pymc_rare.importance_sampling.mixture import Components
from pymc_rare.importance_sampling.mixture_adaptation import FailureSample
from pymc_rare.methods.auto.modes import Modes
from pymc_rare.methods.auto.pilot import PilotStudy

sf = stats.norm.sf


def either(count, probability):
    return -np.expm1(count * np.log1p(-probability))


def yearly_maximum():
    return pm.Normal("x", shape=365).max() > 5.5, either(365, sf(5.5))


def weakest_link():
    return pt.any(pm.Weibull("x", 5, 10, shape=200) < 0.2), -np.expm1(-200 * 0.02**5)


def hidden_maximum():
    return pmr.blackbox(lambda x: 5.5 - x.max(axis=1), batched=True)(pm.Normal("x", shape=200)), either(200, sf(5.5))


def ruin():
    """Claims of mean 1 against a premium of 2. The time of ruin has a generalised Poisson law."""
    k = np.arange(1, 41)
    truth = 17 / (15 + 2 * k) @ stats.poisson.pmf(k - 1, 15 + 2 * k)
    return pt.cumsum(pm.Exponential("claim", 1, shape=40) - 2).max() > 15, truth


def largest_count():
    return pm.Poisson("x", 3, shape=30).max() >= 17, either(30, stats.poisson.sf(16, 3))


def falling_order():
    x = pm.Normal("x", shape=10)
    return pt.all(x[1:] < x[:-1]), 1 / special.factorial(10)


def intersection_of_unions():
    x = pm.Normal("x", shape=6)
    return pt.all(abs(x[:3]) > 2.8), (2 * sf(2.8)) ** 3


def defaults():
    return (pm.Normal("x", shape=200) > 2).sum() >= 20, stats.binom.sf(19, 200, sf(2))


def small_ball():
    return ((pm.Normal("x", shape=3) - 2) ** 2).sum() < 0.03**2, stats.ncx2.cdf(0.03**2, 3, 12)


def both_tails_of_a_sum_of_squares():
    low, high = stats.chi2.ppf(1e-8, 20), stats.chi2.isf(1e-8, 20)
    margin = pmr.blackbox(lambda x: np.minimum(high - (x**2).sum(axis=1), (x**2).sum(axis=1) - low), batched=True)
    return margin(pm.Normal("x", shape=20)), 2e-8


def plane_or_sphere():
    x, y = pm.Normal("x", shape=30), pm.Normal("y", shape=30)
    return (x.sum() > 30**0.5 * stats.norm.isf(1e-7)) | ((y**2).sum() > stats.chi2.isf(1e-7, 30)), 2e-7


def masked_plane_of_many_inputs():
    def margin(x):
        return np.minimum(2.2 - x[:, :3].min(axis=1), 4 * (4.5 - x[:, 3:].sum(axis=1) / 200**0.5))

    return pmr.blackbox(margin, batched=True)(pm.Normal("x", shape=203)), sf(2.2) ** 3 + sf(4.5)


#: Each with the largest cov that 20,000 calls may leave.
CASES = {
    yearly_maximum: 0.01, weakest_link: 0.01, hidden_maximum: 0.02, largest_count: 0.03,
    falling_order: 0.01, intersection_of_unions: 0.03, defaults: 0.04, small_ball: 0.02,
    both_tails_of_a_sum_of_squares: 0.08, plane_or_sphere: 0.08, masked_plane_of_many_inputs: 0.04,
}  # fmt: skip


@pytest.mark.parametrize("build", CASES, ids=lambda build: build.__name__)
def test_known_probabilities(build):
    with pm.Model():
        event, truth = build()
        result = sample(event, max_calls=20_000, var_names=[])
    assert_right(result, truth, cov=CASES[build], rel=4 * CASES[build])


def test_ruin():
    """The cov of one run ranges from 0.04 to 0.17, so several runs are judged together."""
    with pm.Model():
        event, truth = ruin()
        found = [pmr.estimate(sample(event, max_calls=20_000, var_names=[], random_seed=seed)) for seed in range(7)]
    probability, cov = np.array([(x.probability, x.cov) for x in found]).T
    assert_close(probability, cov, truth, rel=0.32)
    assert all(x.converged for x in found) and np.median(cov) < 0.08


def without_searches(monkeypatch):
    """Leave the proposal only the first splitting run to learn from, with the event's upper half hidden from it."""

    def lower_half(u, weight, root, ess):
        return whole(np.column_stack([-abs(u[:, 0]), u[:, 1:]]), weight, root, ess)

    whole = FailureSample.of
    monkeypatch.setattr(PilotStudy, "_start_scaled_sigma", lambda self, _: setattr(self, "step", "adaptation"))
    monkeypatch.setattr(FailureSample, "of", lower_half)


def test_validation_adds_the_probability_that_no_fit_reaches(monkeypatch):
    without_searches(monkeypatch)
    monkeypatch.setattr("pymc_rare.importance_sampling.mixture_adaptation.BROAD_SHARE", 1e-9)
    with pm.Model():
        x = pm.Normal("x", shape=3)
        result = quietly(pt.maximum(-x[0], x[0] - 0.15) > 4, max_calls=100_000)
    found, share = pmr.estimate(result), sf(4.15) / (sf(4) + sf(4.15))
    assert found.interval[0] < sf(4) + sf(4.15) < found.interval[1] < 2 * found.interval[0]
    assert found.probability > 1.2 * sf(4)
    assert float((result["posterior"]["x"][..., 0] > 0).mean()) == pytest.approx(share, abs=0.15)


def test_a_mode_that_chains_found_and_no_fit_reaches_gets_a_finding(monkeypatch):
    monkeypatch.setattr(Modes, "with_failures", lambda self, *_: self)
    monkeypatch.setattr(Families, "defences", lambda *_: (Components(), Components()))
    with pm.Model():
        x = pm.Normal("x", shape=20)
        monkeypatch.setattr(PilotStudy, "_start_branches", lambda self, _: setattr(self, "step", "chains"))
        result = quietly(pmr.blackbox(lambda x: np.where(x[:, 1] < -5, -1, 5 - x[:, 0]), batched=True)(x))
    found = pmr.estimate(result)
    assert found.probability == pytest.approx(sf(5), rel=0.1) and found.interval[1] > 2 * sf(5)
    assert any("does not reach" in finding for finding in pmr.diagnose(result))


def test_a_failure_that_needs_nearly_every_part_down_is_found_and_checked():
    """Each of two spans needs two of its 20 links, and a link is down a quarter of the time."""
    with pm.Model():
        links = pm.Bernoulli("up", 0.75, shape=(2, 20))
        carried = pmr.blackbox(lambda up: 1.0 * (up.sum(axis=2).min(axis=1) > 1), batched=True)(links)
        assert_right(sample(carried < 0.5, max_calls=20_000), 2 * stats.binom.cdf(1, 20, 0.75))


@pytest.mark.parametrize(("radios", "needed", "feeds", "chance"), [(50, 20, 3, 0.01), (60, 21, 5, 0.05)])
def test_long_cut_sets_in_a_black_box_do_not_hide_a_short_one(radios, needed, feeds, chance):
    def spare(down):
        return np.where(down[:, radios:].all(axis=1), 0, needed - down[:, :radios].sum(axis=1))

    with pm.Model():
        down = pm.Bernoulli("down", [0.1] * radios + [chance] * feeds)
        result = quietly(pmr.blackbox(spare, batched=True)(down), max_calls=20_000)
    assert_right(result, stats.binom.sf(needed - 1, radios, 0.1) + chance**feeds, rel=0.25)
    with warnings.catch_warnings(action="ignore"):  # The list lacks most of the long ones, and says so.
        assert pmr.cut_sets(result)["order"].iloc[0] == feeds


def test_a_short_cut_set_is_found_that_shares_components_with_the_long_ones():
    def spare(radios, feed):
        return np.where(radios[:, :2].all(axis=1) & (feed[:, 0] > 0), 0, 18 - radios.sum(axis=1))

    with pm.Model():
        radios, feed = pm.Bernoulli("radios", 0.1, shape=50), pm.Bernoulli("feed", 1e-4, shape=1)
        result = quietly(pmr.blackbox(spare, batched=True)(radios, feed), max_calls=20_000)
    assert_right(result, stats.binom.sf(17, 50, 0.1) + 1e-6, rel=0.15)
