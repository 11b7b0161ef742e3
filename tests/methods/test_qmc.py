"""Randomised quasi-Monte Carlo."""

import numpy as np
import problems
import pymc as pm
import pytest
from helpers import assert_unbiased, clopper_pearson, quietly, sample
from scipy import stats

import pymc_rare as pmr


@pytest.mark.parametrize("sequence", ["sobol", "halton", "lattice"])
def test_qmc_beats_crude_monte_carlo_with_an_honest_error_bar(sequence):
    problem = problems.linear(1.5, 2)
    model, event = problem.model()
    method, p = pmr.QuasiMonteCarlo(sequence), problem.probability
    found = [pmr.estimate(sample(event, model=model, method=method, draws=6144, random_seed=s)) for s in range(30)]
    estimates = [f.probability for f in found]
    assert_unbiased(estimates, p, detects=0.015)
    assert np.std(estimates) < 0.5 * np.sqrt(p * (1 - p) / found[0].calls)
    assert np.mean([f.cov for f in found]) == pytest.approx(np.std(estimates) / p, rel=3 / np.sqrt(60))


def test_equal_counts_leave_the_error_of_their_rounding():
    """Each of 6 lattices of 64 points has exactly 16 in a quarter of the line."""
    with pm.Model():
        result = quietly(pm.Uniform("x") < 0.25, method=pmr.QuasiMonteCarlo("lattice", 6), draws=6 * 64, chains=1)
    assert pmr.estimate(result).probability == 0.25
    assert pmr.estimate(result).cov == pytest.approx(stats.uniform.std() / np.sqrt(6) / 16)


def test_points_that_all_fail_have_the_binomial_interval():
    with pm.Model():
        result = quietly(pm.Normal("x") < 9, method="qmc", draws=6 * 64, chains=1)
    assert pmr.estimate(result).interval == pytest.approx(clopper_pearson(6 * 64, 6 * 64))


def test_unequal_counts_have_the_standard_error_of_their_mean(monkeypatch):
    counts = [10, 16, 13, 21]
    sets = (np.where(np.arange(64) < count, 1.0, -1.0)[:, None] for count in counts)
    monkeypatch.setattr("pymc_rare.methods.qmc.normal_points", lambda *_: next(sets))
    with pm.Model():
        result = quietly(pm.Normal("x") > 0, method=pmr.QuasiMonteCarlo(randomisations=4), draws=4 * 64, chains=1)
    assert pmr.estimate(result).cov == pytest.approx(stats.sem(counts) / np.mean(counts))
