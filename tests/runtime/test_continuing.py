"""A checkpoint with more calls, a tighter target, or a noisy solver."""

import numpy as np
import pymc as pm
import pytest
from helpers import assert_consistent, many_means, quietly, study_of
from scipy import stats

import pymc_rare as pmr
from pymc_rare.engine.continued import ContinuedStudy
from pymc_rare.engine.study import Study
from pymc_rare.estimates.run import Run

sf = stats.norm.sf


def run(path, noise=0.0, limit=2.5, **options):
    calls, rng = [], np.random.default_rng(len(path.read_bytes()) if path.exists() else 0)
    box = pmr.blackbox(lambda x: calls.append(len(x)) or limit - x + noise * rng.normal(size=len(x)), batched=True)
    with pm.Model():
        result = quietly(box(pm.Normal("x")), checkpoint=path, **options)
    return result, sum(calls)


@pytest.mark.parametrize(
    ("method", "first", "then"),
    [
        ("mc", {"max_calls": 5000}, {"max_calls": 20_000}),
        ("auto", {"max_calls": 10_000}, {"max_calls": 30_000}),
        ("subset", {"target_cov": 0.1}, {"target_cov": 0.03}),
        ("subset", {"max_calls": 300}, {"max_calls": 20_000}),  # The first reaches no failure.
        ("cross_entropy", {}, {"target_cov": 0.006}),
    ],
)
def test_more_work_builds_on_the_saved_run(method, first, then, tmp_path):
    (before, _), (after, calls) = (run(tmp_path / "run.npz", 1e-6, method=method, **own) for own in (first, then))
    old, new = pmr.estimate(before), pmr.estimate(after)
    assert_consistent(after, sf(2.5), cov=min(0.7 * old.cov, then.get("target_cov", 1)))
    assert old.calls < new.calls <= then.get("max_calls", np.inf) and calls == new.calls - old.calls + 2
    assert pmr.estimate(run(tmp_path / "run.npz", method=method, **then)[0]) == new


def test_less_work_or_a_changed_solver_is_refused(tmp_path):
    same = {"method": "mc", "max_calls": 1000, "target_cov": 0.1}
    run(path := tmp_path / "run.npz", **same)
    for change in ({"max_calls": 999}, {"target_cov": 0.2}, {"target_cov": None}, {"limit": 2.52}):
        with pytest.raises(ValueError, match="other settings|other values"):
            run(path, **same | change)


def test_a_study_over_draws_goes_on_with_a_second_run(tmp_path):
    with pm.Model():
        means, known, fit = many_means()
        event = pm.Normal("new", means[0], 1) > 3
        old, new = (quietly(event, posterior=fit, checkpoint=tmp_path / "run.npz", target_cov=x) for x in (0.1, 0.03))
    assert pmr.estimate(old).cov > 0.03
    assert_consistent(new, sf(3, known.mean()[0], 1.5**0.5), cov=0.03)


def test_whole_runs_are_pooled_by_their_calls():
    parts = [study_of(Study, [run]) for run in (Run(1e-3, 0.09, 0.01, 1, 7), Run(2e-3, 0.01, 0.01, 1, 7))]
    parts[0].pilot.ledger.calls, parts[1].pilot.ledger.calls = 100, 300
    pooled = study_of(ContinuedStudy, [None], parts=parts, template=parts[0]).estimate()
    assert (pooled.probability, pooled.cov2) == pytest.approx((1.75e-3, (0.25**2 * 0.09 + 1.5**2 * 0.01) / 1.75**2))
