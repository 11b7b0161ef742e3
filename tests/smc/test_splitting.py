"""The error bar of splitting, and its bound where nothing fails."""

import numpy as np
import pymc as pm
import pytest
from helpers import clopper_pearson, population, quietly, student_interval
from scipy import stats

import pymc_rare as pmr
from pymc_rare.estimates.run import Level
from pymc_rare.kernels.acs import ACSKernel
from pymc_rare.smc.schedules import AdaptiveSchedule
from pymc_rare.smc.splitting import Splitting


def splitting(**state):
    return Splitting(size=100, schedule=AdaptiveSchedule(0.1, 0.5), kernel=ACSKernel(), **state)


def depth(**state):
    return splitting(**state)._depth()


@pytest.mark.parametrize(("start", "independent"), [(100, 100), (np.full(20, 1 / 20), 20)])
def test_only_the_independent_draws_of_the_first_level_bound_the_probability(start, independent):
    seeds, level = population(np.ones(10), np.arange(10)), Level(0.5, 0.05, 0.4, 100, 100)
    run = splitting(start=start, seeds=seeds, unit=1e-12, levels=(level,) * 10, bound=1e-10).outcome()
    assert run.interval == pytest.approx(clopper_pearson(0, independent)) and run.depth == 1e-10


def test_a_run_that_follows_the_margin_away_from_failure_states_no_false_bound():
    """The margin falls for ever as x grows, but failure is a step at x < -4.5."""
    box = pmr.blackbox(lambda x: np.where(x < -4.5, -1, 1 + np.exp(-x)), batched=True)
    with pm.Model():
        found = pmr.estimate(quietly(box(pm.Normal("x")), method="subset", draws=500, max_calls=20_000))
    assert found.probability == 0 and stats.norm.sf(4.5) < found.interval[1] < 0.01
    assert f"shows only that it is below {found.interval[1]:.2g}" in found.findings[0]


def test_a_later_level_has_the_depth_of_its_lineages_unless_an_earlier_one_did_better():
    seeds, totals = population(np.ones(10), np.arange(10) // 2), np.arange(100) < 5
    expected = student_interval(1e-3, stats.sem(totals) / totals.mean(), 5)[1] * clopper_pearson(0, 5)[1]
    assert depth(start=100, seeds=seeds, unit=1e-4) == pytest.approx(expected)
    assert depth(start=100, seeds=seeds, unit=1e-4, bound=1e-5) == 1e-5


def test_a_single_lineage_reaches_no_depth():
    assert depth(start=100, seeds=population(np.ones(10), np.zeros(10, int)), unit=1e-12, bound=0.01) == 0.01


def test_the_error_comes_from_the_roots_of_the_failures_alone():
    seeds, level = population([-1, -1, -1, -1, 1], [0, 0, 0, 1, 2]), Level(0.5, 0.05, 0.4, 100, 100)
    run = splitting(start=100, seeds=seeds, unit=1e-4, levels=(level, level)).outcome()
    totals = np.append([3, 1], np.zeros(98))
    assert run.cov == pytest.approx(stats.sem(totals) / totals.mean())


def test_a_certain_event_has_no_variance_although_the_data_make_roots_unequal():
    with pm.Model():
        x = pm.Normal("x")
        pm.Normal("y", x, 0.05, observed=1.0)
        result = quietly(x > -5, method="subset", draws=500, chains=1)
    assert pmr.estimate(result).cov == pytest.approx(0, abs=1e-9)
    assert result["reliability"]["lineages"] < 250
