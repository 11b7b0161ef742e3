"""What the default method adds to the error bar of importance sampling."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import problems
import pytest
from helpers import quietly, student_interval, study_of
from scipy import stats

import pymc_rare as pmr
from pymc_rare.estimates.run import Run
from pymc_rare.importance_sampling.adaptive import Trial
from pymc_rare.importance_sampling.discrete_adaptation import DiscreteAdaptation
from pymc_rare.importance_sampling.mixture import Mixture
from pymc_rare.importance_sampling.mixture_adaptation import MixtureAdaptation
from pymc_rare.importance_sampling.validation import Validation
from pymc_rare.methods.auto import study
from pymc_rare.methods.auto.cut_sets import CutSetSearch
from pymc_rare.methods.auto.decision import Decision, judge
from pymc_rare.methods.auto.modes import Modes
from pymc_rare.methods.auto.study import AutoStudy
from pymc_rare.problem.marginals import CategoricalMarginals

#: 1,000 draws, of which 800 fail with equal weights.
DRAWS = Run(1e-4, 1 / 800 - 1 / 1000, 1 / 800, 1.0, 1000, independent=True)


PILOT = Run(1e-4, 0.3**2, 1 / 12, 1.0, 500)


def estimate(run, pilot_runs=(), **fields):
    return study_of(AutoStudy, [run], pilot_runs=pilot_runs, decision=Decision(object(), **fields)).estimate()


def test_unfound_cut_sets_add_their_error_in_quadrature():
    assert estimate(DRAWS).cov == DRAWS.cov
    assert estimate(DRAWS, unfound_error=0.03).cov == pytest.approx(np.hypot(DRAWS.cov, 0.03))


def test_screened_draws_vary_as_a_poisson_count_does():
    assert estimate(DRAWS, screen=object()).cov == pytest.approx(stats.poisson(800).std() / 800)


def test_draws_that_miss_are_bounded_by_the_pilot():
    missed = replace(DRAWS, probability=0.0)
    assert estimate(missed, (PILOT,)).interval == pytest.approx((0, student_interval(1e-4, 0.3, 12)[1]))


@pytest.mark.parametrize("error", [0.1, 0.3])
@pytest.mark.parametrize("term", ["tail", "trials", "validation"])
def test_what_was_not_seen_adds_its_error_and_if_large_a_finding(term, error, monkeypatch):
    monkeypatch.setattr(study, "unseen_tail", lambda _: error * (term == "tail"))
    monkeypatch.setattr(study, "unmatched_trials", lambda *_: error * (term == "trials"))
    monkeypatch.setattr(Validation, "unresolved", lambda *_: 2 * error * (term == "validation"))
    run = estimate(DRAWS, (PILOT,), validation=Validation(np.inf, None, 0.0, 3, 0.0, 1.0))
    assert run.cov == pytest.approx(np.hypot(DRAWS.cov, error)) and len(run.notes) == (error > 0.2)


def test_what_a_first_validation_missed_and_the_refit_did_not_find_is_an_error():
    """It put 1e-4 within reach and 5e-5 beyond. The refit finds only the 1e-4, and the rest is two standard errors."""
    fit = MixtureAdaptation(
        batch=100, rounds=0, sample=None, expected=1e-4, proposal=Mixture(), trials=(Trial(1e-4, 2.0, 30),)
    )
    clean = Validation(np.inf, None, 0.0, 3, 0.0, 0.3)
    earlier = Decision(expected=1e-4, validation=replace(clean, missing=replace(PILOT, probability=5e-5)))
    assert judge(fit, clean, earlier, Modes(), [PILOT], 10_000).unfound_error == pytest.approx(0.5 / 2)
    assert judge(fit, clean, Decision(), Modes(), [PILOT], 10_000).unfound_error == 0


def test_the_error_of_unfound_cut_sets_reaches_the_result(monkeypatch):
    problem = problems.five_components()
    monkeypatch.setattr(CutSetSearch, "cut_set_error", lambda *_: 0.04 * problem.probability)
    model, event = problem.model()
    assert pmr.estimate(quietly(event, model=model)).cov == pytest.approx(0.04, rel=0.2)


def test_unfound_cut_sets_add_variance_if_draws_would_hit_them_and_are_missing_otherwise():
    """A cut set that was due to come up ln 2 times had an even chance, so it stands for one more, counted threefold."""
    marginals = CategoricalMarginals(np.arange(2), np.full((2, 1), stats.norm.isf(0.01)))
    search = CutSetSearch(
        draws=100,
        cuts=np.ones((1, 2), np.int8),
        log_probability=np.log([1e-4]),
        log_tempered=np.log([np.log(2) / 100]),
        alone=np.ones(1),
    )
    tenfold = SimpleNamespace(log_ratio=lambda u: np.full(len(u), np.log(10)))
    hits = stats.poisson(10**6 * 10 * 3e-4)
    assert search.cut_set_error(marginals, tenfold, None, 10**6) == pytest.approx(hits.std() / 10 / 10**6)
    assert search.cut_set_error(marginals, tenfold, None, 1) == pytest.approx(2**0.5 * 3e-4)
    hundredfold = SimpleNamespace(log_ratio=lambda _, unscreened, marginals: unscreened + np.log(100))
    assert search.cut_set_error(marginals, tenfold, hundredfold, 10**4) == pytest.approx(hits.std() / 10 / 10**6)


def test_an_interrupted_fit_has_the_error_of_its_last_trials_effective_draws():
    stopped = study_of(AutoStudy, [None], phase="pilot")
    stopped.pilot.task = DiscreteAdaptation(batch=1000, rounds=2, trials=(Trial.of(np.log(np.full(25, 1e-3)), 1000),))
    stopped.interrupt()
    assert stopped.estimate().cov == pytest.approx(1 / 5)
