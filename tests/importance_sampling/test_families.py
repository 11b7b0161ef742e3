"""Each family's density is the law of its own draws, and the pooled fits cost few parameters."""

import numpy as np
import pymc as pm
import pytest
from helpers import context_of, problem_of
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from pymc_rare.design_points.intersection import Polytope
from pymc_rare.importance_sampling.families import Families
from pymc_rare.importance_sampling.gaussians import DiagonalGaussian
from pymc_rare.importance_sampling.half_spaces import HalfSpaces
from pymc_rare.importance_sampling.mixture import Components, Mixture
from pymc_rare.importance_sampling.truncated import SequentialTruncation
from pymc_rare.problem.target import Target


def assert_density_fits_draws(part, dim, rng):
    """Beside the prior, weights are at most 2, and must give the prior's total and its probabilities of half-spaces."""
    mixture, count = Mixture((part, Components()), np.array([0.5, 0.5])), 20_000
    u = mixture.draw(count, dim, rng)
    weight, directions = np.exp(-mixture.log_ratio(u)), np.vstack([np.eye(dim), np.full(dim, dim**-0.5)])
    terms = weight[:, None] * np.column_stack([np.ones(count), u @ directions.T > 0.7])
    expected = np.append(1, np.full(dim + 1, stats.norm.sf(0.7)))
    assert (np.abs(terms.mean(axis=0) - expected) < 4.5 * stats.sem(terms) + 1e-9).all()
    assert weight[: count // 2].mean() > 0.05  # It overlaps the prior, without which the check would be empty.


@pytest.fixture(scope="module")
def families():
    with pm.Model():
        x, y, z = pm.Normal("x", shape=(3, 3)), pm.Bernoulli("y", 0.3, shape=(3, 3)), pm.Normal("z")
        target = Target(context_of(problem_of((x * y).sum() + z > 3, smooth=False)))
    normals = np.eye(len(target.continuous))[:3]
    return Families(target, None, HalfSpaces.at(target.continuous, normals, np.ones(3), np.zeros(3), False))


def test_every_family_has_the_density_of_its_draws(families):
    rng, dim = np.random.default_rng(0), families.target.problem.dim
    u = rng.standard_normal((600, dim)) + 0.15
    u[np.arange(600), rng.integers(9, size=600)] += 1.2
    assert len(families.fitters) > 20
    for fit in families.fitters.values():
        assert_density_fits_draws(fit(u, np.full(600, 0.5)), dim, rng)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 6), st.booleans())
def test_half_spaces_and_polytopes_have_the_density_of_their_draws(seed, count, close):
    rng, columns = np.random.default_rng(seed), np.arange(1, 5)
    normals = rng.standard_normal((count, 4))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    limits = rng.uniform(0.3, 1.2, count)
    assert_density_fits_draws(HalfSpaces.at(columns, normals, limits, special.log_ndtr(-limits), close), 5, rng)
    assert_density_fits_draws(SequentialTruncation.of(columns, *vars(Polytope.of(normals, limits)).values()), 5, rng)


def test_expectation_propagation_is_exact_for_an_orthant():
    polytope = Polytope.of(-np.eye(3), -np.array([1.0, 2.0, 4.0]))
    mean, covariance = polytope.moments()
    exact = stats.truncnorm([1, 2, 4], np.inf)
    np.testing.assert_allclose(polytope.basis @ mean, exact.mean(), rtol=1e-6)
    np.testing.assert_allclose(np.diag(polytope.basis @ covariance @ polytope.basis.T), exact.var(), rtol=1e-6)


def test_like_elements_share_one_mean_and_an_odd_one_keeps_its_own():
    u = np.random.default_rng(0).standard_normal((50, 500)) + 0.2
    u[:, 7] += 3
    fitted = DiagonalGaussian.fit(u, np.ones(50), [np.arange(500)])
    assert fitted.mean[7] == pytest.approx(3.2, abs=4 / 50**0.5)
    assert ((np.delete(fitted.mean, 7) - 0.2) ** 2).sum() / 2 < 0.3  # Separate means would cost 500 / 100 nats.
