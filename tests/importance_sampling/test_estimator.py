"""The error bar of importance sampling with data."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import context_of, problem_of
from scipy import stats

from pymc_rare.estimates.pooling import pool
from pymc_rare.importance_sampling.estimator import ImportanceSampling


class Prior:
    def draw(self, size, dim, rng):
        return rng.standard_normal((size, dim))

    def log_ratio(self, u):
        return np.zeros(len(u))


def test_the_normalising_constant_adds_its_variance():
    """The estimate is a ratio of two independent binomial shares, whose cov² add."""
    with pm.Model():
        x = pm.Normal("x")
        pm.Potential("survived", pt.where(x > 0, 0, -np.inf))
        problem = problem_of(x > 0.2)
    task = ImportanceSampling(size=20_000, proposal=Prior())
    runs = [task.advance(context_of(problem, seed)).outcome() for seed in range(2)]
    exact = sum((1 - p) / p for p in stats.norm.sf([0, 0.2])) / 20_000
    assert runs[0].cov2 == pytest.approx(exact, rel=0.05)
    assert pool(runs).cov2 == pytest.approx(exact / 2, rel=0.05)
