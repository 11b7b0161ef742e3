"""How a result widens the error bar of its chains."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from helpers import problem_of, student_interval, study_of
from scipy import stats

import pymc_rare as pmr
from pymc_rare.engine.study import Study
from pymc_rare.estimates.exceedance import ExceedanceCurve
from pymc_rare.estimates.run import Run
from pymc_rare.results.build import build_result

RUN, MISSED = Run(1e-4, 0.1**2, 1 / 50, 1.0, 100), Run(0.0, 0.0, 0.0, 0.02, 100)


def result_of(*runs, moves_particles=False):
    with pm.Model() as model:
        offset, x = pm.Bernoulli("offset", 0.01), pm.Normal("x")
        pm.Normal("reading", x + 5 * offset, observed=0.0)
        problem = problem_of(x + 6 * offset > 5)
    study = study_of(Study, runs)
    study.moves_particles = moves_particles
    return build_result(study, problem, model, pmr.Subset(), "")


def test_chains_that_agree_keep_the_pooled_error_bar():
    found = pmr.estimate(result_of(RUN, RUN))
    assert found.cov == pytest.approx(0.1 / 2**0.5)
    assert found.interval == pytest.approx(student_interval(1e-4, found.cov, 100))


def test_chains_that_disagree_are_all_covered_and_their_scatter_is_the_error():
    chains = [1e-4, 2e-4, 9e-4]
    found = pmr.estimate(result_of(*(replace(RUN, probability=p) for p in chains)))
    assert found.cov == pytest.approx(stats.sem(chains) / np.mean(chains))
    assert found.interval == pytest.approx((student_interval(1e-4, 0.1, 50)[0], student_interval(9e-4, 0.1, 50)[1]))


def test_disagreement_never_lowers_the_error():
    runs = [replace(RUN, probability=p, cov2=cov**2) for p, cov in [(1e-4, 0.01), (1.2e-4, 0.01), (1.1e-4, 0.9)]]
    result = result_of(*runs)
    assert result["reliability"]["chains_disagree"]
    assert pmr.estimate(result).cov == pytest.approx(0.3, rel=1e-3)


def test_a_chain_that_missed_raises_the_interval_to_its_bound_unless_roots_are_independent():
    assert pmr.estimate(result_of(RUN, MISSED)).interval == pytest.approx((student_interval(5e-5, 0.1, 50)[0], 0.02))
    assert pmr.estimate(result_of(*(replace(run, independent=True) for run in (RUN, MISSED)))).interval[1] < 1e-4


def test_a_stall_leaves_no_upper_end():
    assert pmr.estimate(result_of(replace(RUN, inverse_ess=1 / 3), moves_particles=True)).interval[1] == 1
    assert pmr.estimate(result_of(RUN, moves_particles=True)).interval[1] < 2e-4


def test_the_band_is_students_and_meets_the_interval_at_failure():
    curve = ExceedanceCurve(*np.array([[0, 1], [1e-4, 1e-2], [0.3**2, 0.2**2], [1 / 4, 1 / 5]]))
    band = pmr.exceedance(result_of(replace(RUN, curve=curve)))
    # The estimate's interval is narrower than the curve's own at 0, and half of that, in logs, carries to 1e-2.
    change = np.divide(student_interval(1e-4, 0.1, 50), student_interval(1e-4, 0.3, 4))
    expected = [student_interval(1e-4, 0.1, 50), student_interval(1e-2, 0.2, 5) * np.sqrt(change)]
    np.testing.assert_allclose(np.column_stack([band["lower"], band["upper"]]), expected)
