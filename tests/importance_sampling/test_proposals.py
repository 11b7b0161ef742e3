"""Mixture proposals and the discretisation of corners."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pymc_rare.importance_sampling.discretisation import discretised
from pymc_rare.importance_sampling.mixture import Components, Mixture
from pymc_rare.problem.marginals import CategoricalMarginals


@given(st.integers(0, 10**6), st.sampled_from([1.0, 0.85, 1.2]))
def test_a_mixture_draws_what_its_density_says(seed, rest):
    rng = np.random.default_rng(seed)
    marginals = CategoricalMarginals(np.array([1, 4]), np.array([[1.0, np.inf], [-1, 0.5]]))
    pmfs = rng.dirichlet([4, 4, 4], (2, 2)) * (marginals.probabilities > 0)
    part = Components(
        np.array([0.3, 0.7]), np.array([0, 2, 3]), np.linalg.qr(rng.normal(size=(3, 2)))[0], rng.normal(size=(2, 2)),
        np.tril(rng.uniform(0.5, 1.2, (2, 2, 2))), rest, marginals, pmfs / pmfs.sum(2, keepdims=True),
    )  # fmt: skip
    mixture = Mixture((part, Components()), np.array([0.7, 0.3]))
    u = mixture.draw(20_000, 5, rng)
    weight = np.exp(-mixture.log_ratio(u))[:, None]
    for values, truth in [(weight, 1), (weight * u, 0), (weight * u**2, 1)]:
        assert (np.abs(values.mean(0) - truth) < 4.5 * stats.sem(values)).all()


@given(st.integers(0, 10**6), st.floats(1.5, 4), st.sampled_from([-1, 1]))
def test_a_threshold_is_found_just_short_of_the_true_one(seed, threshold, sign):
    rng = np.random.default_rng(seed)
    u = rng.standard_normal((600, 2))
    u[:300, 1] = sign * stats.norm.isf(stats.norm.sf(threshold) * rng.random(300))
    marginals = discretised(CategoricalMarginals(), np.arange(2), u, np.full(600, 0.2))
    assert marginals.columns.tolist() == [1]
    assert threshold - 0.15 < sign * marginals.steps[0, 0] < threshold
