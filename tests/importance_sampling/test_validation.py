"""What validation and the tail of the weights add to an estimate and to its error bar."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from helpers import context_of, problem_of
from scipy import stats

from pymc_rare.estimates.run import Failures, Run
from pymc_rare.importance_sampling.half_spaces import HalfSpaces
from pymc_rare.importance_sampling.mixture import Mixture
from pymc_rare.importance_sampling.validation import Validation, unmatched_trials, unseen_tail
from pymc_rare.problem.target import Target

DRAWS = Run(3e-4, 0.02**2, 1 / 2000, 1.0, 10_000)


def test_failures_out_of_reach_are_a_stratum_with_their_own_error():
    """Of twelve independent failures, the four in the lower tail are out of reach of a proposal for the upper one."""
    with pm.Model():
        target = Target(context_of(problem_of(abs(pm.Normal("x")) > 4)))
    particles = target.evaluate(np.repeat([[4.2], [-4.2]], [8, 4], axis=0), np.arange(12))
    run = Run(6e-5, 1 / 12, 1 / 12, 1.0, 500, failures=Failures(particles, np.full(12, 1 / 12)))
    upper = HalfSpaces.at(np.arange(1), np.ones((1, 1)), np.array([4.0]), np.zeros(1), False)
    validation = Validation.of(target, Mixture((upper,)), run, 3e-5, 10_000)
    found = validation.applied(replace(DRAWS, probability=3e-5))
    assert validation.weight_limit == pytest.approx(3e-5 * 1000) and found.probability == pytest.approx(5e-5)
    assert found.cov * found.probability == pytest.approx(np.hypot(0.02 * 3e-5, 2e-5 / np.sqrt(4)), rel=1e-4)
    assert 1 / found.inverse_ess == pytest.approx(5**2 / (3**2 / 2000 + 2**2 / 4))


def test_few_lineages_leave_a_share_unresolved():
    """Half of Student's predictive probability of one more log weight beyond the limit is the standard error."""
    validation = Validation(np.inf, None, 0.0, lineages=3, centre=1.0, spread=2.0)
    beyond = stats.t.sf(np.log(1000), 4, 1.0, 2.0 * np.sqrt(1 + 1 / 3))
    assert validation.applied(DRAWS).cov == pytest.approx(np.hypot(0.02, beyond / 2))


def test_a_pareto_tail_holds_more_than_its_largest_weight_shows():
    law, size = stats.pareto(1 / 0.5), 10_000
    weights = law.isf((np.arange(300)[::-1] + 1) / size)
    run = Run(law.mean(), 0.0, 0.0, 1.0, size, largest_weights=weights)
    beyond = law.expect(lambda x: x - weights[-1], lb=weights[-1]) / law.mean()
    assert unseen_tail(run) == pytest.approx(beyond, rel=0.2)


def test_trials_count_only_where_they_exceed_what_chance_allows():
    noise = 0.02 * np.sqrt(1 + 10_000 / 2000)
    assert unmatched_trials(DRAWS, 3e-4 * (1 + 2.9 * noise), 2000) == 0
    pooled = (10_000 * 1 + 2000 * 2) / 12_000
    assert unmatched_trials(DRAWS, 3e-4 * (2 + 3 * noise), 2000) == pytest.approx(2 * (pooled - 1))
