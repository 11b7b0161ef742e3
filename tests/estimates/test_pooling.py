"""The error bar of pooled runs."""

from dataclasses import replace

import numpy as np
import pytest

from pymc_rare.estimates.exceedance import ExceedanceCurve
from pymc_rare.estimates.pooling import joined_repeats, pool
from pymc_rare.estimates.run import Run
from pymc_rare.estimates.stratification import total

SMALL, LARGE = Run(0.02, 0.3**2, 1 / 10, 0.5, 100), Run(0.01, 0.1**2, 1 / 40, 0.2, 300)


def test_variances_add_with_the_squares_of_the_planned_shares():
    pooled = pool([SMALL, LARGE])
    assert pooled.probability == pytest.approx(0.0125)
    assert pooled.cov * 0.0125 == pytest.approx(np.hypot(0.02 * 0.3 / 4, 0.01 * 0.1 * 3 / 4))
    lineages = np.repeat([0.02 / 4 / 10, 0.01 * 3 / 4 / 40], [10, 40])
    assert 1 / pooled.inverse_ess == pytest.approx(lineages.sum() ** 2 / (lineages**2).sum())


def test_a_pool_claims_no_more_than_its_weakest_run():
    pooled = pool([SMALL, replace(LARGE, independent=True, binomial=True)])
    assert (pooled.bound, pooled.independent, pooled.binomial) == (0.5, False, False)


def test_the_pooled_band_agrees_with_the_pooled_error():
    def with_curve(run):
        return replace(run, curve=ExceedanceCurve(*np.array([[0.0], [run.probability], [run.cov2], [run.inverse_ess]])))

    pooled = pool([with_curve(SMALL), with_curve(LARGE)])
    assert (pooled.curve.probability[0], pooled.curve.cov2[0]) == pytest.approx((pooled.probability, pooled.cov2))


def test_an_error_that_two_runs_share_does_not_average_out():
    run = Run(0.01, 0.3**2 + 0.4**2, 1 / 40, 0.2, 300, shared_cov2=0.3**2)
    assert joined_repeats(run, run).cov2 == pytest.approx(0.3**2 + 0.4**2 / 2)
    own = replace(run, shared_cov2=0.0)
    assert joined_repeats(own, own).cov2 == pytest.approx(0.5**2 / 2)


def test_a_smaller_run_that_would_only_add_error_is_left_out():
    small, large = replace(SMALL, shared_cov2=SMALL.cov2), replace(LARGE, shared_cov2=LARGE.cov2)
    assert joined_repeats(small, large) is large


def test_a_repeat_that_contradicts_the_larger_run_is_not_dropped():
    larger = Run(1e-6, 0.05**2, 0.01, 1, 60_000, shared_cov2=0.03**2)
    smaller = Run(1e-4, 0.1**2, 0.01, 1, 40_000, shared_cov2=0.03**2)
    both = joined_repeats(larger, smaller)
    assert both.probability == pytest.approx(0.6e-6 + 0.4e-4) and "missed a way of failing" in both.notes[0]
    assert both.interval == (larger.interval[0], smaller.interval[1])


def test_a_part_that_met_failures_by_luck_keeps_its_bound_in_the_sum():
    stalled, sound = Run(3e-12, 1.0, 0.5, 0.009, 400, stop="plateau"), Run(0.02, 0.06**2, 0.01, 0.009, 400)
    assert total([stalled, sound], [0.999, 0.001]).interval[1] == pytest.approx(0.009, rel=0.01)
    assert total([replace(stalled, stop="", cov2=0.01), sound], [0.999, 0.001]).interval[1] < 2.3e-5
