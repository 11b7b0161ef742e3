import pickle

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import ROUGH, assert_right, assert_solves, evaluate, problem_of, quietly, sample, tolerance
from pytensor.compile.ops import wrap_py
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from scipy import stats

import pymc_rare as pmr
from pymc_rare.model.numeric.program import Session

sf = stats.norm.sf
BOTH = pytest.mark.parametrize("method", ["auto", "subset"])


def bridge(up):
    return (up[0] & up[3]) | (up[1] & up[4]) | (up[0] & up[2] & up[4]) | (up[1] & up[2] & up[3])


@BOTH
def test_no_particle_is_evaluated_twice(method):
    seen = []

    @pmr.blackbox
    def response(x, factor):
        seen.append(x.tobytes())
        return factor * x.sum()

    with pm.Model():
        x = pm.Normal("x", shape=2)
        event = pm.Deterministic("response", response(x, 0.1)) > 0.5
        result = assert_solves(event, sf(5 / np.sqrt(2)), method=method, rel=tolerance(method), draws=500)
    assert len(set(seen)) == len(seen) == pmr.estimate(result).calls
    np.testing.assert_allclose(result["posterior"]["response"], 0.1 * result["posterior"]["x"].sum("x_dim_0"))


def test_vector_results_and_arguments_that_are_overwritten():
    @pmr.blackbox(batched=True, shape=2)
    def both_ways(x):
        x *= 2
        return np.column_stack([x, -x])

    with pm.Model():
        result = sample(pt.any(both_ways(pm.Normal("x")) > 8))
    assert_right(result, 2 * sf(4))
    assert np.abs(result["posterior"]["x"]).min() > 4


def test_closures_pickle():
    limit = 3.0
    copy = pickle.loads(pickle.dumps(pmr.blackbox(lambda x: limit - x)))
    with pm.Model():
        assert_right(sample(copy(pm.Normal("x")), draws=500), sf(3))


def test_the_cache_serves_repeated_states_and_is_bounded(monkeypatch):
    seen = []

    def margin(down):
        seen.append(down.tobytes())
        return 3 - down.sum()

    with pm.Model():
        down = pm.Bernoulli("down", 0.05, shape=6)
        result = assert_solves(
            pmr.blackbox(margin)(down), stats.binom.sf(2, 6, 0.05), chains=1, method="subset", rel=ROUGH
        )
        assert pmr.estimate(result).calls == len(seen) == len(set(seen)) <= 64
        assert pmr.estimate(sample(pmr.blackbox(margin, cache=False)(down), draws=300)).calls > 600
        monkeypatch.setattr("pymc_rare.simulators.cache.CACHE_ENTRIES", 16)
        problem, session = problem_of(pmr.blackbox(margin)(down)), Session()
    for seed in range(20):
        u = 3 * np.random.default_rng(seed).normal(size=(8, 6))
        found = problem.evaluate(u, None, session.cache)
        np.testing.assert_array_equal(found.margin, 3 - (u > stats.norm.isf(0.05)).sum(1))
        assert len(session.cache) <= 16


@BOTH
@pytest.mark.parametrize("monotone", [True, "increasing"])
def test_monotone(monotone, method):
    q = 1e-5
    with pm.Model():
        works = pmr.blackbox(bridge, monotone=monotone)(pm.Bernoulli("up", 1 - q, shape=5))
        result = assert_solves(
            ~pm.Deterministic("works", works), 2 * q**2 + 2 * q**3, method=method, rel=tolerance(method)
        )
    assert not result["posterior"]["works"].any()


def test_the_monotone_score_costs_a_bisection():
    with pm.Model():
        two_down = pmr.blackbox(lambda up: up.sum(1) < 63, batched=True, monotone="decreasing", cache=False)
        problem = problem_of(two_down(pm.Bernoulli("up", 0.999, shape=64)))
    u = np.random.default_rng(0).normal(size=(200, 64))
    found = evaluate(problem, u)
    assert found.calls == 200 * 6 + 2 + 4
    assert stats.spearmanr(found.score, np.sort(u, axis=1)[:, 1]).statistic == pytest.approx(1)


@pytest.mark.parametrize(
    ("function", "claim"),
    [
        (bridge, "decreasing"),
        (lambda up: up.sum() % 2 == 1, True),
        (lambda up: bridge(up) & (up.sum() != 4), True),
    ],
)
def test_a_false_claim_is_caught(function, claim):
    with pm.Model(), pytest.raises(ValueError, match="not monotone as claimed"):
        sample(~pmr.blackbox(function, monotone=claim)(pm.Bernoulli("up", 0.999, shape=5)))


@pytest.mark.parametrize("batched", [False, True])
def test_an_exception_shows_its_input(batched):
    def solver(x):
        if np.any(x > 2.5):
            raise ZeroDivisionError("no convergence")
        return 4 - x

    with pm.Model(), pytest.raises(ZeroDivisionError, match="no convergence") as caught:
        sample(pmr.blackbox(solver, batched=batched)(pm.Normal("x")))
    [note] = caught.value.__notes__
    assert float(note.split("(")[1].strip("[]).")) > 2.5


@pytest.mark.parametrize(
    ("function", "message"),
    [(lambda x: None, "real numbers"), (lambda x: [x, x], "shape="), (lambda x: np.nan, "NaN at x")],
)
def test_bad_results(function, message):
    with pm.Model(), pytest.raises((TypeError, ValueError), match=message):
        sample(pmr.blackbox(function)(pm.Normal("x")))


class Cube(Op):
    calls = 0

    def make_node(self, x):
        return Apply(self, [x], [x.type()])

    def perform(self, node, inputs, outputs):
        Cube.calls += 1
        outputs[0][0] = np.asarray(inputs[0] ** 3)


def test_a_users_own_op():
    with pm.Model():
        x = pm.Normal("x")
        result = quietly(pm.Deterministic("cube", Cube()(x)) > 27, draws=300)
        assert Cube.calls == pmr.estimate(result).calls
        assert_right(result, sf(3), 0.4)
    with pm.Model():
        double = wrap_py([pt.dscalar], [pt.dscalar])(lambda x: np.asarray(2 * x))
        assert_right(sample(double(pm.Normal("x")) > 6, draws=500), sf(3))


@pytest.mark.parametrize(
    ("join", "truth"),
    [
        (lambda a, b: a * b, 0.1**2),
        (pt.minimum, 0.1**2),
        (lambda a, b: pt.stack([a, b]).min(), 0.1**2),
        (pt.maximum, 0.19),
        (lambda a, b: a + b, 0.19),
        (lambda a, b: a + b - a * b, 0.19),
        (lambda a, b: pt.stack([a, b]).max(), 0.19),
    ],
)
def test_joined_verdicts_fail_where_they_are_true(join, truth):
    with pm.Model():
        x, fails = pm.Uniform("x", shape=2), pmr.blackbox(lambda v: v > 0.9, batched=True)
        assert_solves(join(fails(x[0]), fails(x[1])), truth, method="mc", run=quietly)


def test_joined_margins_fail_where_they_are_not_positive():
    with pm.Model():
        x, margin = pm.Uniform("x", shape=2), pmr.blackbox(lambda v: 0.9 - v, batched=True)
        assert_right(quietly(pt.minimum(margin(x[0]), margin(x[1])), method="mc", draws=5000), 0.19)


def test_a_function_may_use_its_output_array_again():
    out = np.zeros(2)

    def simulate(x):
        out[:] = x
        return out

    with pm.Model():
        total = pmr.blackbox(simulate, shape=2)(pm.Normal("x", shape=2)).sum()
        assert_right(quietly(total > 2, method="mc", draws=10_000), stats.norm.sf(2**0.5), cov=0.03)
