"""Draws that are not shown to follow the posterior, such as those of a variational fit, are only a start."""

import numpy as np
import pymc as pm
import pytest
from helpers import as_fit, assert_right, assert_unbiased, quietly, sample, studies
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pymc_rare as pmr
from pymc_rare.smc.given_draws import has_drifted


def regression(count):
    """Return a mean-field fit of correlated coefficients, and an event along the direction where it is too narrow."""
    rng = np.random.default_rng(count)
    x = 2 + 0.5 * rng.standard_normal((40 + count, count))
    y, precision = x.sum(axis=1) + rng.standard_normal(len(x)), x.T @ x + np.eye(count) / 9
    mean, contrast = np.linalg.solve(precision, x.T @ y), np.eye(count)[0] - np.eye(count)[1]
    slopes = pm.Normal("slopes", 0, 3, shape=count)
    pm.Normal("y", x @ slopes, 1, observed=y)
    draws = rng.normal(mean, precision.diagonal() ** -0.5, (1000, count))
    limit = contrast @ mean + 4 * np.sqrt(contrast @ np.linalg.solve(precision, contrast))
    return contrast @ slopes > limit, as_fit({"slopes": draws}, observed_data={"y": y})


@pytest.mark.parametrize(("count", "rel"), [(2, 0.05), (8, 0.1), *studies((40, 0.3))])
def test_a_mean_field_fit_gives_the_posteriors_answer(count, rel):
    with pm.Model():
        event, fit = regression(count)
        assert_right(sample(event, posterior=fit, target_cov=rel / 4), stats.norm.sf(4), rel=rel)


@pytest.mark.study
@pytest.mark.parametrize("count", [2, 8])
def test_a_mean_field_fit_leaves_no_bias(count):
    with pm.Model():
        event, fit = regression(count)
        found = [pmr.estimate(quietly(event, posterior=fit, random_seed=seed)).probability for seed in range(30)]
    assert_unbiased(found, stats.norm.sf(4), detects=0.03)


def test_the_spread_over_draws_without_a_sampler_is_warned_of():
    with pm.Model():
        _, fit = regression(2)
        load = pm.Normal("load", pm.modelcontext(None)["slopes"][0])
        with pytest.warns(pmr.ReliabilityWarning, match="variational"):
            pmr.probability_spread(load > 5, parameters=["slopes"], posterior=fit, draws=2, progressbar=False)


@given(st.integers(2, 12), st.integers(0, 1000))
def test_drift_is_seen_in_any_direction_and_in_any_units(columns, seed):
    rng = np.random.default_rng(seed)
    before, after = rng.standard_normal((2, 1000, columns))
    units, first = rng.standard_normal((columns, columns)) * 10 ** rng.uniform(-3, 3, columns), np.eye(columns)[0]
    assert has_drifted(before @ units, (after + 0.5 * first) @ units)
    assert has_drifted(before @ units, (after * (1 + 0.6 * first)) @ units)
    assert not has_drifted(before @ units, (0.8 * before + 0.6 * after) @ units)
