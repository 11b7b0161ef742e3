import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from pymc_rare.importance_sampling.margin_surrogate import MarginSurrogate
from pymc_rare.importance_sampling.mixture import Components, Mixture, one_hot
from pymc_rare.importance_sampling.screening import BLIND, Screen
from pymc_rare.problem.marginals import CategoricalMarginals


def binary(count, q):
    return CategoricalMarginals(np.arange(count), np.full((count, 1), stats.norm.isf(q)))


def raised(marginals, *chances):
    pmfs = [np.tile([1 - q, q], (1, len(marginals), 1)) for q in chances]
    return Mixture(
        tuple(Components(marginals=marginals, pmfs=t) for t in pmfs), np.full(len(chances), 1 / len(chances))
    )


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.sampled_from([1, 7, 50]))
def test_the_weights_give_the_prior_whatever_the_surrogate(seed, count):
    rng, marginals = np.random.default_rng(seed), binary(3, 0.1)
    mixture = raised(marginals, 0.2, 0.6)
    screen = Screen.of(mixture, MarginSurrogate(rng.normal(size=(6, 2)), 1 + rng.normal(size=2)), marginals, rng)
    draws = [screen.draw(mixture, marginals, count, rng) for _ in range(300)]
    found = np.array([np.bincount(x @ [4, 2, 1], np.exp(-log_ratio), 8) / count for x, log_ratio in draws])
    exact = [np.prod(np.where(x, 0.1, 0.9)) for x in itertools.product([0, 1], repeat=3)]
    assert (np.abs(found.mean(axis=0) - exact) < 5 * stats.sem(found)).all()


@pytest.mark.parametrize(("sign", "most"), [(1, 0.25), (-1, 1.05 / BLIND)])
def test_a_right_surrogate_gains_much_and_a_wrong_one_loses_little(sign, most):
    rng, marginals = np.random.default_rng(0), binary(30, 0.05)
    mixture, effects = raised(marginals, 0.12), np.tile([0.0, -sign], 30)[:, None]
    screen = Screen.of(mixture, MarginSurrogate(effects, np.array([8.0 * sign])), marginals, rng)
    states, log_ratio = screen.draw(mixture, marginals, 40_000, rng)
    squares, k = np.exp(-2 * log_ratio) * (states.sum(axis=1) >= 8), np.arange(8, 31)
    unscreened = (stats.binom.pmf(k, 30, 0.05) ** 2 / stats.binom.pmf(k, 30, 0.12)).sum()
    assert 0 < squares.mean() < most * unscreened + 4 * stats.sem(squares)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_surrogate_learns_two_ways_of_failing_in_any_unit(unit):
    rng, marginals = np.random.default_rng(0), binary(20, 0.05)
    known, fresh = rng.random((2, 1500, 20)) < 0.3
    first, second = (np.maximum(6 - x.reshape(-1, 2, 10).sum(axis=2).max(axis=1), 0) for x in (known, fresh))
    margin = np.where(np.arange(1500) < 5, np.inf, unit * first)
    surrogate = MarginSurrogate.fit(one_hot(1 * known, marginals), margin, np.zeros(1500), None, rng)
    assert stats.spearmanr(surrogate(one_hot(1 * fresh, marginals)), second).statistic > 0.93
