"""Randomised quasi-Monte Carlo."""

import numpy as np
import problems
import pytest
from helpers import assert_unbiased, sample

import pymc_rare as pmr


@pytest.mark.parametrize("sequence", ["sobol", "halton", "lattice"])
def test_qmc_beats_crude_monte_carlo_with_an_honest_error_bar(sequence):
    problem = problems.linear(1.5, 2)
    model, event = problem.model()
    method, p = pmr.QuasiMonteCarlo(sequence), problem.probability
    found = [pmr.estimate(sample(event, model=model, method=method, draws=6144, random_seed=s)) for s in range(30)]
    estimates = [f.probability for f in found]
    assert_unbiased(estimates, p)
    assert np.std(estimates) < 0.5 * np.sqrt(p * (1 - p) / found[0].calls)
    assert np.mean([f.cov for f in found]) == pytest.approx(np.std(estimates) / p, rel=3 / np.sqrt(60))
