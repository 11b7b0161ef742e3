"""The metric, the Hamiltonian moves and the reweighting, against Gaussians and other known laws."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import context_of, finished, problem_of
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from pymc_rare.posterior_sampling.chains import WindowChains
from pymc_rare.posterior_sampling.directions import FirstScore
from pymc_rare.posterior_sampling.hamiltonian import Hamiltonian, Points
from pymc_rare.posterior_sampling.mbar import Reweighting
from pymc_rare.posterior_sampling.metric import Metric
from pymc_rare.posterior_sampling.sample import PosteriorSample
from pymc_rare.posterior_sampling.tilts import Quantiles, Tilt


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(2, 12))
def test_the_metric_whitens_a_gaussian_from_few_draws(seed, dim):
    rng = np.random.default_rng(seed)
    factor = np.linalg.qr(rng.normal(size=(dim, dim))).Q * np.geomspace(1, 100, dim)
    x = rng.normal(size=(20 * dim, dim)) @ factor.T
    gradient = -x @ np.linalg.inv(factor @ factor.T)
    metric = Metric.of_gradients(x + 3, gradient)
    widths = np.linalg.svd(metric.whiten(metric.centre + factor.T), compute_uv=False)
    assert np.all(np.abs(np.log(widths)) < np.log(1.5) / 2 + 0.01)
    np.testing.assert_allclose(metric.position(metric.whiten(x)), x, atol=1e-7)


@pytest.mark.parametrize("smooth", [True, False])
def test_moves_keep_a_skewed_law_with_a_boundary(smooth):
    def density(x):
        with np.errstate(all="ignore"):
            log_density = np.where(x[:, 0] > 0, (x - np.exp(x)).sum(axis=1), -np.inf)
            return Points(x, log_density, 1 - np.exp(x) if smooth else None)

    rng = np.random.default_rng(0)
    points = density(np.log(rng.exponential(size=(6000, 3)) + [1, 0, 0]))
    first, kernel = points.x, Hamiltonian.fitted(points)
    for _ in range(12):
        points, kernel = kernel.move(points, density, rng)
    assert (points.x != first).mean() > 0.9
    assert all(stats.kstest(x, "expon").pvalue > 0.003 for x in (np.exp(points.x) - [1, 0, 0]).T)


@pytest.mark.parametrize("guided", [True, False])
def test_a_window_has_the_law_of_its_tilt(guided):
    with pm.Model():
        x = pm.Normal("x", shape=2)
        pm.Normal("y", x, observed=[0.0, 0.0])
        context = context_of(problem_of((x[0] > 4) | (pt.exp(x[1]) > 50)))
    rows = np.arange(4000)
    sample = PosteriorSample(context.rng.normal(0, 0.5**0.5, (4000, 2)), rows % 64, 0 * rows)
    sample = finished(FirstScore(sample=sample), context).sample
    tilt = Tilt.of(rows[:1], sample.quantiles([0]), np.array([1.5]), np.ones(1), 2.0)
    sample = finished(WindowChains(sample=sample, window=1, size=12_000, guided=guided, new_tilt=tilt), context).sample
    exact = context.rng.normal(0, 0.5**0.5, (400_000, 2))
    weight = np.exp(tilt(sample.conditional(context, exact)))
    for statistic in (np.max, np.min):
        wanted = np.average(statistic(exact, axis=1), weights=weight)
        assert statistic(sample.x[4000:], axis=1).mean() == pytest.approx(wanted, abs=0.04)
    assert sample.weight @ (sample.x[:, 1] > 2) == pytest.approx(stats.norm.sf(2 / 0.5**0.5), rel=0.25)


def _tail_from_windows(rng, repeats):
    """Return P(x > 4) from shifted normals with its cov², if each draw is repeated within a root."""
    shifts, window = np.array([0, 1.5, 3, 4.5]), np.repeat(np.arange(4), 256 * repeats)
    x = np.repeat(rng.normal(size=1024), repeats) + shifts[window]
    reweighting = Reweighting.of(np.outer(x, shifts), window)
    share = reweighting.weight * (x > 4)
    sample = PosteriorSample(x[:, None], np.arange(len(x)) // (4 * repeats) % 64, window)
    vars(sample)["reweighting"] = reweighting
    return share.sum(), sample.cov2(share / share.sum())


@pytest.mark.parametrize("repeats", [1, 3])
def test_reweighting_is_right_and_knows_its_error(repeats):
    rng = np.random.default_rng(0)
    estimate, cov2 = np.transpose([_tail_from_windows(rng, repeats) for _ in range(200)])
    error = np.log(estimate / stats.norm.sf(4))
    assert abs(error.mean()) < 3.5 * stats.sem(error)
    assert 0.9 < np.sqrt(cov2.mean()) / error.std() < 1.25


def test_the_error_shows_a_drift_that_is_slower_than_a_root():
    share = np.repeat(np.tile([0.5, 1.5], 8), 40) / 640
    sample = PosteriorSample(np.zeros((640, 1)), np.arange(640) // 10, np.zeros(640, int))
    assert sample.cov2(share) == pytest.approx(0.25 / 15, rel=0.03)


@pytest.mark.parametrize(
    ("score", "distance"), [(lambda r: 6 - r, 6), (lambda r: 400 - np.exp(r), 6), (np.ones_like, np.inf)]
)
def test_the_distance_to_failure_is_extrapolated_along_a_tail(score, distance):
    r = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)
    assert Quantiles(score(r), np.full(2000, 1 / 2000)).distance == pytest.approx(distance, abs=0.1)
