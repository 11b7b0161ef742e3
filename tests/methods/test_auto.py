import re
from dataclasses import replace

import numpy as np
import problems
import pymc as pm
import pytensor.tensor as pt
import pytest
from auto import OPENTURNS, OTHERS
from helpers import (
    ROUGH,
    assert_close,
    assert_consistent,
    assert_right,
    assert_solves,
    assert_unbiased,
    quietly,
    sample,
)
from scipy import stats

import pymc_rare as pmr
from pymc_rare.importance_sampling.adaptive import Trial
from pymc_rare.methods.auto import validation

KNOWN = problems.LINEAR | problems.STRUCTURAL | {"RP110": problems.RP110} | OTHERS
#: Tolerances where the budget leaves a cov above 0.025.
NOISIER = dict.fromkeys(
    ["RP63", "16 modes, n = 8", "50 modes", "sphere, n = 5", "sphere, n = 50", "sum of 100 exponentials",
     "heavy-tailed sum", "weighted Bernoulli"], 0.15,
) | {"black box, 3 feeders": 0.2}  # fmt: skip
#: These need more than the budget for any fixed tolerance.
NOISIEST = ["black box, 100 modes", "a plane and 60 lesser modes"]


@pytest.mark.parametrize("name", KNOWN)
def test_known_probabilities(name):
    model, event = KNOWN[name].model()
    limit, calls = OPENTURNS.get(name, (np.inf, 20_000))
    result = sample(event, model=model, max_calls=calls)
    if name in NOISIEST:
        assert_consistent(result, KNOWN[name].probability)
        assert_solves(event, KNOWN[name].probability, model=model, rel=ROUGH)
    else:
        assert_right(result, KNOWN[name].probability, rel=NOISIER.get(name, 0.1))
    assert 0.9 * calls < pmr.estimate(result).calls <= calls
    assert calls * pmr.estimate(result).cov ** 2 < limit


def test_choosing_adds_no_bias_and_the_interval_holds():
    problem = problems.STRUCTURAL["RP111"]
    model, event = problem.model()
    found = [pmr.estimate(quietly(event, model=model, max_calls=4000, random_seed=seed)) for seed in range(80)]
    assert_unbiased([f.probability for f in found], problem.probability, detects=0.04)
    assert np.mean([f.interval[0] < problem.probability < f.interval[1] for f in found]) > 0.95 - 3 * 0.025


def test_the_choice_is_recorded():
    for name, words in [
        ("RP8", "Importance sampling"),
        ("black box, 3 feeders", "screened by a surrogate"),
        ("black box, 100 modes", "no proposal could be trusted: "),
    ]:
        model, event = KNOWN[name].model()
        assert words in sample(event, model=model)["reliability"].attrs["reason"]


def test_draws_are_equally_weighted_with_their_effective_size():
    with pm.Model():
        x = pm.Normal("x", shape=3)
        result = sample((x[0] > 4) | (x[0] < -4.3))
    draws, effective = (
        result["posterior"]["x"].values.reshape(-1, 3),
        float(result["reliability"]["effective_draws"]),
    )
    assert 1000 < effective <= 4000
    share = stats.norm.sf(4.3) / (stats.norm.sf(4) + stats.norm.sf(4.3))
    assert np.mean(draws[:, 0] < 0) == pytest.approx(share, abs=4 * 0.5 / np.sqrt(effective))
    assert draws[:, 1].std() == pytest.approx(1, abs=4 / np.sqrt(2 * effective))


def test_thousands_of_discrete_variables_that_each_add_a_little_go_to_splitting():
    weights = np.linspace(1, 1.0001, 2500)
    with pm.Model():
        load = pmr.blackbox(lambda x: x @ weights, batched=True)(pm.Bernoulli("x", 0.01, shape=2500))
        result = quietly(load >= 43, draws=500, max_calls=56_000, var_names=[])
    assert_right(result, stats.binom.sf(42, 2500, 0.01), cov=0.3 / np.sqrt(7), rel=ROUGH)
    assert "mostly noise" in result.reliability.attrs["reason"]


def test_a_common_discrete_failure_needs_no_cut_sets():
    with pm.Model():
        result = quietly(pm.Bernoulli("x", 0.1, shape=90).sum() >= 8)
    assert_right(result, stats.binom.sf(7, 90, 0.1), cov=0.03)
    assert "common enough" in result.reliability.attrs["reason"]


def test_an_undefined_margin_far_from_any_failure_is_no_error():
    with pm.Model():
        x = pm.Normal("x", shape=40)
        result = sample(pt.where((x[1:] ** 2).sum() > 200, np.nan, 4 - x[0]))
    assert_right(result, stats.norm.sf(4), cov=0.02)


def test_splitting_that_loses_a_mode_of_the_trials_gets_a_finding(monkeypatch):
    monkeypatch.setattr(validation, "FEWEST_EFFECTIVE", np.inf)
    with pm.Model():
        x = pm.Normal("x", shape=5)
        result = quietly(pt.where(x[1] > 5.5, -1, 7 - x[0]), max_calls=40_000)
    assert pmr.estimate(result).interval[1] < stats.norm.sf(5.5)
    assert any("splitting may have lost a way" in finding for finding in pmr.diagnose(result))


def test_a_simulator_that_refuses_wild_inputs_gives_an_answer_and_a_finding():
    def fussy(x):
        if ((x[:, 1:] ** 2).sum(axis=1) > 200).any():
            raise RuntimeError("no convergence")
        return 4 - x[:, 0]

    with pm.Model():
        result = quietly(pmr.blackbox(fussy, batched=True)(pm.Normal("x", shape=40)))
    assert_right(result, stats.norm.sf(4), cov=0.02)
    [finding] = pmr.diagnose(result)
    assert "cut short" in finding and "no convergence" in finding


def test_a_last_trial_without_failures_does_not_decide_the_effort(monkeypatch):
    validate = validation.ProposalValidation.verdict
    monkeypatch.setattr(
        validation.ProposalValidation,
        "verdict",
        lambda self, fit: validate(self, replace(fit, trials=(*fit.trials, Trial.of([], 20)))),
    )
    model, event = KNOWN["RP8"].model()
    assert pmr.estimate(sample(event, model=model, target_cov=0.1, max_calls=10**6)).calls < 100_000


@pytest.mark.parametrize("name", ["parallel, n = 5", "4 parallel systems in series", "3 out of 6"])
def test_corners_cost_little_more_than_planes(name):
    model, event = KNOWN[name].model()
    assert_right(sample(event, model=model, max_calls=20_000), KNOWN[name].probability, cov=0.04)


@pytest.mark.parametrize("calls", [700, 1000, 1500])
def test_a_small_budget_keeps_the_failures_that_were_found(calls):
    with pm.Model():
        x = pm.Normal("x", shape=12)
        event = pt.minimum(4.5 - x[0], (1.8 - x[1:4]).max())
        found = [pmr.estimate(quietly(event, draws=200, max_calls=calls, random_seed=seed)) for seed in range(6)]
    truth = stats.norm.sf(4.5) + stats.norm.sf(1.8) ** 3
    assert all(f.probability > 0 and f.calls <= calls for f in found)
    assert sum(f.interval[0] < truth < f.interval[1] for f in found) >= 4


UNREPORTED = pytest.mark.xfail(
    reason="This budget can miss the mode, and give a narrow interval with no finding about it.",
    raises=AssertionError,
    strict=True,
)


@pytest.mark.parametrize("calls", [1000, pytest.param(1300, marks=UNREPORTED), 10_000])
def test_a_masked_mode_is_found_or_reported_on_any_budget(calls):
    truth = 1 - stats.norm.cdf(3.3) * stats.norm.cdf(4)
    with pm.Model():
        x = pm.Normal("x", shape=20)
        event = pt.where(x[1] > 3.3, -1, 4 - x[0] + 1e-9 * pt.sin(x[0]) / x[0])
        for seed in range(8):
            result = quietly(event, draws=200, max_calls=calls, random_seed=seed)
            found, findings = pmr.estimate(result), " ".join(pmr.diagnose(result))
            # A run may also say that it cannot tell: its interval holds the truth, and it disowns its error bar.
            disowned = re.search("too few for its error bar|weights have collapsed", findings)
            undecided = disowned and found.interval[0] < truth < found.interval[1]
            if not undecided and not re.search("ways? of failing", findings):
                assert_close(found.probability, found.cov, truth, 0.1 if calls == 10_000 else ROUGH)


@pytest.mark.parametrize("name", ["a rare mixture component", "a load and three barriers"])
def test_a_design_point_that_needs_rare_states_hides_no_other(name):
    problem = KNOWN[name]
    model, event = problem.model()
    for seed in range(8):
        assert_right(sample(event, model=model, random_seed=seed), problem.probability, cov=0.02)
