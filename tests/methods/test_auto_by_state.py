"""The default method on models with a discrete switch."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import assert_right, assert_same, assert_solves, problem_of, quietly, sample, studies, study_of
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pymc_rare as pmr
from pymc_rare.engine.budget import Request
from pymc_rare.estimates.run import Run
from pymc_rare.estimates.stratification import total
from pymc_rare.methods.auto.by_state import FEW_LINEAGES, StudyByState, switch_states
from pymc_rare.methods.auto.study import AutoStudy
from pymc_rare.problem.strata import Stratum
from pymc_rare.runtime import workers

N = stats.norm
CHANCES = np.array([1 - 1e-2 - 1e-5, 1e-2, 1e-5])
#: The probability of each load case together with failure.
JOINT = CHANCES * [N.sf(6), N.sf(2.5) ** 3, stats.chi2.sf(22, 4)]


def load_cases(m, case, x):
    plane, corner, sphere = 6 - x[..., 0], 2.5 - x[..., 1:4].min(-1), 22 - (x[..., 4:] ** 2).sum(-1)
    return m.where(case < 1, plane, m.where(case < 2, corner, sphere))


def three_cases(simulator=None):
    values = pm.Categorical("case", CHANCES), pm.Normal("x", shape=8)
    return pmr.blackbox(simulator, batched=True)(*values) if simulator else load_cases(pt, *values) <= 0


def numpy_cases(case, x):
    return load_cases(np, case, x)


@pytest.mark.parametrize("simulator", [None, numpy_cases], ids=["graph", "black box"])
def test_unlike_load_cases_each_get_their_share(simulator):
    with pm.Model():
        result = sample(three_cases(simulator), max_calls=40_000)
    assert_right(result, JOINT.sum(), cov=0.03)
    assert 39_500 <= pmr.estimate(result).calls == result.reliability["chain_calls"].sum() <= 40_000
    case, x = (result.posterior[name].values for name in ("case", "x"))
    assert (numpy_cases(case, x) <= 0).all()
    assert np.bincount(case.ravel()) / case.size == pytest.approx(JOINT / JOINT.sum(), abs=0.03)


@pytest.mark.parametrize("calls", [{}, {"max_calls": 10_000}, {"target_cov": 0.02}], ids=str)
@pytest.mark.parametrize("boxed", [False, True])
def test_a_state_that_cannot_fail_adds_nothing_and_costs_little(boxed, calls):
    with pm.Model():
        quake, x = pm.Bernoulli("quake", 1e-7), pm.Normal("x", shape=3)
        box = pmr.blackbox(lambda quake, x: np.where(quake, 3 - x[:, 0], 1.0), batched=True)
        result = sample(box(quake, x) if boxed else pt.eq(quake, 1) & (x[0] > 3), **calls)
    assert_right(result, 1e-7 * N.sf(3))
    assert pmr.estimate(result).calls <= 20_000 and pmr.estimate(result).interval[1] < 1.2e-7 * N.sf(3)


def test_a_flat_state_that_can_fail_is_not_taken_for_safe():
    with pm.Model():
        box = pmr.blackbox(lambda on, x: np.where(on, 3 - x[:, 0], np.where(x[:, 1] > 4.5, -1.0, 1.0)), batched=True)
        result = quietly(box(pm.Bernoulli("on", 1e-5), pm.Normal("x", shape=3)), max_calls=10_000)
    assert pmr.diagnose(result) and pmr.estimate(result).interval[1] > N.sf(4.5)


def test_an_impossible_event_has_a_bound_above_zero():
    with pm.Model():
        margin = 1 + pm.Bernoulli("on", 0.1) + pt.maximum(pm.Normal("x"), 0)
        found = pmr.estimate(quietly(margin, max_calls=10_000))
    assert found.probability == 0 and 0 < found.interval[1] < 0.1 and found.calls <= 10_000


@pytest.mark.parametrize(("unit", "count"), [(1, 1), (1e4, 6)])
def test_a_condition_that_a_state_rules_out_does_not_cap_its_margin(unit, count):
    with pm.Model():
        tripped = pm.Bernoulli("tripped", 1e-7).astype(bool) & (pm.Normal("demand") > 0.5)
        overload = pm.Normal("load", 0, unit, shape=count).sum() > 5.4 * unit * count**0.5
        assert_right(sample(tripped | overload, max_calls=20_000), 1e-7 * N.sf(0.5) + N.sf(5.4), cov=0.05, rel=0.15)


def test_a_state_that_always_fails():
    with pm.Model():
        assert_solves(pt.eq(pm.Bernoulli("broken", 1e-6), 1) | (pm.Normal("x") > 4.7), 1e-6 + N.sf(4.7))


def test_a_switch_beside_data():
    with pm.Model():
        mean = pm.Normal("mean")
        pm.Normal("data", mean, observed=[1.0, 2.0, 1.0])
        load = pm.Normal("x", mean) + 3 * pm.Bernoulli("surge", 1e-5)
        tails = N.sf([7, 4], 1, 1.25**0.5)
        assert_solves(load > 7, tails @ [1 - 1e-5, 1e-5], max_calls=20_000)


def test_a_black_box_of_the_switch_alone_is_called_only_through_the_budget():
    rows = []

    def capacity(state):
        rows.append(len(state))
        return 5.0 - state

    with pm.Model():
        event = pm.Normal("x") > pmr.blackbox(capacity, batched=True, cache=False)(pm.Bernoulli("worn", 0.01))
        result = assert_solves(event, 0.99 * N.sf(5) + 0.01 * N.sf(4), max_calls=10_000)
    assert sum(rows) == pmr.estimate(result).calls


def test_importance_measures_know_the_state():
    with pm.Model():
        result = sample(pm.Normal("x") > 5 - pm.Bernoulli("worn", 0.01), max_calls=10_000)
    found = pmr.importance(result)
    assert found["birnbaum"].item() == pytest.approx(N.sf(4) - N.sf(5), rel=0.1)
    last = found.isel(threshold=-3, component=0)
    exact = N.sf(4 - last["threshold"].item()) - N.sf(5 - last["threshold"].item())
    assert last["birnbaum_by_threshold"].item() == pytest.approx(exact, rel=0.35)


@pytest.mark.parametrize(
    ("share", "error"), [(0.5, KeyboardInterrupt), *studies((0.02, RuntimeError), (0.97, RuntimeError))]
)
def test_a_broken_run_resumes_to_the_identical_result(share, error, tmp_path):
    def run(most=np.inf, **more):
        def simulator(case, x):
            if (rows := counts.append(len(x)) or sum(counts)) > most:
                raise error(f"stopped at {rows}")
            return numpy_cases(case, x)

        counts = []
        with pm.Model():
            return quietly(three_cases(simulator), max_calls=12_000, draws=300, **more)

    path = tmp_path / "run.npz"
    if error is RuntimeError:
        with pytest.raises(error):
            run(12_000 * share, checkpoint=path)
    else:
        partial = pmr.estimate(run(12_000 * share, checkpoint=path))
        assert not partial.converged and partial.interval[1] > JOINT.sum()
    assert_same(run(checkpoint=path), run())


def common_cause():
    flood = pm.Bernoulli("flood", 1e-4)
    return pm.Bernoulli("down", pt.where(flood, 0.05, 1e-4), shape=3).sum() >= 2


COMMON_CAUSE = stats.binom.sf(1, 3, [0.05, 1e-4]) @ [1e-4, 1 - 1e-4]


@pytest.mark.usefixtures("without_diagram")
def test_a_common_cause_of_discrete_failures():
    with pm.Model():
        assert_solves(common_cause(), COMMON_CAUSE)


def test_draws_without_a_name_may_be_the_switch_or_belong_to_one_state():
    with pm.Model():
        extra = pt.where(pm.Bernoulli.dist(0.01), pm.Bernoulli.dist(0.5, shape=2).sum(), 0)
        truth = N.sf([5, 4, 3]) @ [0.99 + 0.0025, 0.005, 0.0025]
        assert_solves(pm.Normal("x") + extra > 5, truth)


def test_workers_give_the_same_result(monkeypatch):
    monkeypatch.setattr(workers.Workers, "startup", 0.0)
    with pm.Model():
        event = common_cause() | (pm.Normal("x") > 5)
        assert_same(*(sample(event, max_calls=12_000, cores=cores) for cores in (1, 2)))


def test_states_are_taken_apart_only_where_few_scalar_and_without_data():
    def count(event, calls=20_000):
        return len(switch_states(problem_of(event), Request(1000, 2, None, calls)))

    with pm.Model():
        x, many = pm.Normal("x"), pm.Bernoulli("many", 0.1, shape=3)
        a, b, c, seen = (pm.Bernoulli(name, 0.1) for name in ("a", "b", "c", "seen"))
        assert [count(x + a + many.sum() > 9), count(x + a + b > 9), count(x + a + b + c > 9)] == [2, 4, 0]
        assert [count(x + a > 9, 5000), count(a + b > 1)] == [0, 0]
        pm.Normal("data", seen, observed=0.3)
        assert count(x + seen > 9) == 0


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.floats(1e-9, 0.5), st.floats(0.01, 1), st.floats(1e-6, 1)), min_size=2, max_size=5))
def test_the_sum_over_states_adds_means_and_variances(rows):
    probability, cov, chance = np.array(rows).T
    runs = [Run(p, c**2, 0.01, 1.0, 100) for p, c in zip(probability, cov, strict=True)]
    whole = total(runs, list(chance := chance / chance.sum()))
    assert whole.probability == pytest.approx(chance @ probability, rel=1e-9, abs=0)
    assert whole.cov * whole.probability == pytest.approx(np.linalg.norm(chance * probability * cov), rel=1e-9, abs=0)
    bounds = chance @ [run.interval for run in runs]
    assert bounds[0] * 0.999 <= whole.interval[0] < whole.probability < whole.interval[1] <= bounds[1] * 1.001


def test_a_state_without_failures_lifts_only_the_upper_limit():
    found, none = Run(1e-6, 0.01, 0.01, 1.0, 100), Run(0.0, 0.0, 0.0, 1e-3, 100)
    lower, upper = total([found, none], [0.5, 0.5]).interval
    assert (lower, upper) == pytest.approx((found.interval[0] / 2, 5e-4), rel=2e-3)
    assert total([found], [0.25]).interval[1] == pytest.approx(0.75, rel=1e-3)  # The other states are unexplored.


def test_a_state_with_few_lineages_gives_a_finding_only_if_it_may_matter():
    def notes(probability):
        runs = Run(probability, 0.5, 0.4, 1.0, 100), Run(1e-6, 1e-4, 1e-3, 1.0, 5000)
        parts = [study_of(AutoStudy, [run]) for run in runs]
        for part in parts:
            part.pilot.stratum = Stratum(np.zeros(1, int), np.zeros(1), 0.5)
        strata, states = tuple(part.pilot.stratum for part in parts), np.zeros((2, 1))
        return (
            study_of(StudyByState, [], parts=parts, strata=strata, states=states, is_switch=states[0]).estimate().notes
        )

    assert (notes(1e-7), notes(1e-11)) == ((FEW_LINEAGES,), ())
