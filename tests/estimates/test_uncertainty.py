"""Error bars and their pooling, against closed forms."""

import numpy as np
import pytest
from helpers import clopper_pearson, student_interval
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pymc_rare.estimates.pooling import pool
from pymc_rare.estimates.run import Run
from pymc_rare.estimates.uncertainty import bound_without_failures, disagreement, lineage_error, pareto_shape


@pytest.mark.parametrize("shape", [-0.3, 0.4, 1.0])
def test_pareto_shape(shape):
    weights = np.sort(stats.genpareto(shape).rvs(3000, random_state=0))
    assert pareto_shape(weights) == pytest.approx(shape, abs=4 * (1 + shape) / np.sqrt(3000))


@given(st.lists(st.lists(st.integers(0, 9), min_size=2, max_size=12).filter(any), min_size=1, max_size=4))
def test_pooled_roots_give_the_sample_variance(blocks):
    def run(counts):
        cov2, inverse_ess = lineage_error(np.repeat(np.arange(len(counts)), counts), None, len(counts))
        return Run(np.mean(counts) / 100, cov2, inverse_ess, 1.0, len(counts), independent=True)

    counts, pooled = np.concatenate(blocks), pool([run(block) for block in blocks])
    assert pooled.probability == pytest.approx(counts.mean() / 100)
    assert pooled.cov == pytest.approx(stats.sem(counts) / counts.mean(), abs=1e-7)


@pytest.mark.parametrize("start", [6, np.full(6, 1 / 6)], ids=["number", "shares"])
def test_equal_roots_give_the_standard_error_of_their_totals(start):
    totals = np.array([3.0, 0, 1, 4, 0, 0])
    cov2, inverse_ess = lineage_error(np.array([0, 0, 2, 3]), np.array([1.0, 2, 1, 4]), start)
    assert cov2 == pytest.approx((stats.sem(totals) / totals.mean()) ** 2)
    assert inverse_ess == pytest.approx((9 + 1 + 16) / 64)


def test_unequal_roots_count_by_how_far_their_shares_have_moved():
    start = np.array([0.5, 0.25, 0.25])
    assert lineage_error(np.array([0, 0, 1, 2]), None, start)[0] == 0
    assert lineage_error(np.array([0, 1]), None, start)[0] == pytest.approx((2 / 16) / (1 - 6 / 16))
    # The correction for few roots is at most tenfold.
    assert lineage_error(np.array([0]), None, np.array([0.99, 0.01]))[0] == pytest.approx(10 * 2 * 0.01**2)


@pytest.mark.parametrize(("lineages", "counted"), [(1.2, 2), (3, 3), (40.5, 40.5)])
def test_the_interval_is_students_on_the_log_scale(lineages, counted):
    assert Run(1e-3, 0.2**2, 1 / lineages, 1.0, 100).interval == pytest.approx(student_interval(1e-3, 0.2, counted))


def test_a_sample_without_variance_proves_no_certainty():
    assert Run(1.0, 0.0, 1 / 20, 1.0, 20).interval == pytest.approx(clopper_pearson(20, 20))


def test_a_run_without_failures_gives_its_bound():
    assert Run(0.0, 0.0, 0.0, 0.003, 20).interval == (0, 0.003)


@pytest.mark.parametrize("hits", [0, 1, 7, 20])
def test_a_binomial_run_has_the_exact_interval(hits):
    assert Run(hits / 20, 0.1, 0.1, 1.0, 20, binomial=True).interval == pytest.approx(clopper_pearson(hits, 20))


def test_the_bound_allows_for_the_levels_error_and_for_its_few_lineages():
    expected = student_interval(1e-3, 0.3, 8)[1] * clopper_pearson(0, 8)[1]
    assert bound_without_failures(1e-3, 0.3**2, 1 / 8) == pytest.approx(expected)


@pytest.mark.parametrize("cov", [[0.1, 0.3], [0.1, 0.4, 0.2, 0.1]])
@pytest.mark.parametrize("factor", [0.98, 1.02])
def test_chains_disagree_beyond_the_one_in_a_thousand_quantile(cov, factor):
    cov, x = np.array(cov), np.arange(len(cov))
    # Cochran's Q is the residual of a weighted fit of a constant.
    [q] = np.polyfit(x, x, 0, w=1 / cov, full=True)[1]
    critical = (len(x) - 1) * stats.f.isf(1e-3, len(x) - 1, 4 * len(x))
    probability = 1e-9 * np.exp(factor * np.sqrt(critical / q) * x)
    assert disagreement(probability, cov, np.full(len(x), 5.0)) == (factor > 1)
