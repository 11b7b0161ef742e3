"""The error bar of one weighted sample."""

import numpy as np
import pymc as pm
import pytest
from helpers import clopper_pearson, population, problem_of
from scipy import stats

from pymc_rare.estimates.weighted import weighted_estimate

MARGIN = np.array([-1.0, -1, 1, 1, -1, 1, 1, 1])


@pytest.fixture(scope="module")
def problem():
    with pm.Model():
        return problem_of(pm.Normal("x"))


def test_weighted_draws_have_the_standard_error_of_a_mean(problem):
    weight = np.linspace(0.1, 0.8, 8)
    run = weighted_estimate(problem, population(MARGIN, np.arange(8)), weight, 8)
    assert run.cov * run.probability == pytest.approx(stats.sem(weight * (MARGIN <= 0)))
    assert run.independent and not run.binomial


def test_draws_that_share_a_root_count_as_one(problem):
    run = weighted_estimate(problem, population(MARGIN, np.arange(8) // 2), None, 8, roots=4)
    assert run.cov * run.probability == pytest.approx(stats.sem([1, 0, 0.5, 0]))
    assert not run.independent and not run.binomial


def test_only_crude_draws_give_an_exact_interval_or_a_bound(problem):
    some, none = population(MARGIN, np.arange(8)), population(np.ones(8), np.arange(8))
    assert weighted_estimate(problem, some, None, 8).interval == pytest.approx(clopper_pearson(3, 8))
    assert weighted_estimate(problem, none, None, 8).bound == pytest.approx(clopper_pearson(0, 8)[1])
    assert weighted_estimate(problem, none, np.full(8, 0.1), 8).interval == (0, 1)
