"""Importance measures and cut sets from sampled runs."""

from itertools import combinations

import networkx as nx
import numpy as np
import pymc as pm
import pytest
from helpers import problem_of, quietly, sample
from scipy import stats

import pymc_rare as pmr
from pymc_rare import networks
from pymc_rare.results.criticality import critical_effects

Q = np.array([0.04, 0.09, 0.075, 3e-5])
BIRNBAUM = np.array([Q[1], Q[0], Q[0] * (1 - Q[1]) * Q[3], Q[0] * (1 - Q[1]) * Q[2]])


def four(wrap=lambda x: x, **options):
    with pm.Model():
        a, b, c, d = pm.Bernoulli("down", Q) > 0
        return sample(wrap(a & (b | c) & (b | d)), **options)


@pytest.mark.parametrize("method", ["auto", "subset", "mc"])
@pytest.mark.usefixtures("without_diagram")
def test_a_component_that_almost_never_fails(method):
    table = pmr.importance(four(method=method, max_calls=100_000 if method == "mc" else None)).sortby("component")
    assert (np.abs(table["birnbaum"] - BIRNBAUM) < 4 * table["birnbaum_se"]).all()
    assert table["birnbaum"][3] == pytest.approx(BIRNBAUM[3], rel=0.35)
    assert table["resolved"].values.tolist() == [True, True, False, True]


def test_one_that_is_enough_alone_beside_a_continuous_load():
    with pm.Model():
        down = pm.Bernoulli("down", [0.05, 1e-9, 0.2])
        table = pmr.importance(sample(pm.Normal("load") + down @ np.array([1.0, 3.0, -0.5]) > 4)).sortby("component")

    def tail(shift):
        return stats.norm.sf(4 - shift - np.array([[0, -0.5], [1, 0.5]]))

    first, last = np.array([0.95, 0.05]), np.array([0.8, 0.2])
    truth = [np.diff(tail(0) @ last)[0], first @ (tail(3) - tail(0)) @ last, np.diff(first @ tail(0))[0]]
    assert (np.abs(table["birnbaum"] - truth) < 4 * table["birnbaum_se"]).all() and table["resolved"].all()
    np.testing.assert_allclose(table["birnbaum"], truth, rtol=0.3)


def test_behind_a_black_box_it_makes_no_call_and_is_marked_as_not_resolved():
    calls = []
    box = pmr.blackbox(lambda x: calls.append(len(x)) or 1.0 * x, batched=True, cache=False)
    result = four(lambda event: box(event) > 0.5, method="mc", max_calls=20_000)
    rare = pmr.importance(result).sel(component="down[3]")
    assert sum(calls) == 20_000 and not rare["resolved"] and rare["birnbaum"] == 0 and rare["achievement_worth"] == 1
    assert "not resolved" in [x.get_text() for x in pmr.plot_importance(result).axes[0].get_legend().get_texts()]


def test_cross_entropy_warns_of_the_components_that_it_cannot_rank():
    with pytest.warns(pmr.ReliabilityWarning, match="cannot rank 2 lesser components"):
        table = pmr.importance(four(method="cross_entropy"))
    assert table["resolved"].values.tolist() == [True, True, False, False]


def test_a_network_has_its_cut_sets_and_no_negative_noise():
    graph = nx.ladder_graph(4)
    nx.add_path(graph, [0, "dead", "end"])
    q, ends = np.geomspace(1e-4, 1e-2, len(graph.edges)), [0, 7]
    with pm.Model():
        event = networks.disconnected(graph, pm.Bernoulli("up", 1 - q), terminals=ends)
        result = sample(event)
        with pytest.raises(ValueError, match="no cut sets"):
            pmr.cut_sets(quietly(event, method="subset", draws=500))
    names, edges = [f"{a}-{b}" for a, b in graph.edges], list(graph.edges)
    pairs = {
        (names[i], names[j]): q[i] * q[j]
        for i, j in combinations(range(len(q)), 2)
        if not nx.has_path(nx.restricted_view(graph, [], [edges[i], edges[j]]), *ends)
    }
    top = pmr.cut_sets(result).head(3)
    assert top["components"].tolist() == sorted(pairs, key=pairs.get, reverse=True)[:3]
    np.testing.assert_allclose(top["share"], np.sort(list(pairs.values()))[:-4:-1] / pmr.estimate(result).probability)

    def exact(i, state):
        return networks.disconnection_probability(graph, np.where(np.arange(len(q)) == i, state, q), terminals=ends)

    table, truth = (
        pmr.importance(result).sortby("position"),
        np.array([exact(i, 1) - exact(i, 0) for i in range(len(q))]),
    )
    assert (np.abs(table["birnbaum"] - truth) < 4 * table["birnbaum_se"]).all()
    assert not table["birnbaum"][truth < 1e-15].any() and (table["birnbaum"] >= 0).all()


@pytest.mark.usefixtures("without_diagram")
def test_one_whose_effect_no_draw_shows_has_an_error_that_allows_for_it():
    with pm.Model():
        down = pm.Bernoulli("down", [[1e-4, 1e-4], [1e-12, 1e-6]])
        found = pmr.importance(sample(down.all(axis=1).any())).sel(component="down[1, 0]")
    assert found["birnbaum"] == 0 and found["birnbaum_se"] > 1e-6 and not found["resolved"]


def test_the_errors_match_the_scatter_between_samples():
    q, rng = np.array([0.05, 0.1, 0.1, 1e-6, 0.3]), np.random.default_rng(0)
    with pm.Model():
        a, b, c, d, e = pm.Bernoulli("down", q) > 0
        problem = problem_of(a & (b | c) & (b | d) | (a & b & c) | (c & ~e & b))
    states = np.array(list(np.ndindex(*[2] * 5)))
    u = problem.marginals.in_states(states, 5)
    law = np.where(states, q, 1 - q).prod(axis=1) * (problem.evaluate_margin(u, {}).margin <= 0)
    samples = [u[rng.choice(32, 2000, p=law / law.sum())] for _ in range(40)]
    rises = [
        critical_effects(problem, law.sum(), 0.0, own, np.arange(2000), None, i).rise for i, own in enumerate(samples)
    ]
    values, errors = np.array(rises)[..., 1].swapaxes(0, 1)
    ratios = (values.std(axis=0, ddof=1) / errors.mean(axis=0))[
        [0, 2, 3, 4]
    ]  # The second is critical in every failure.
    assert (ratios > 0.6).all() and (ratios < 1.4).all(), ratios


def test_what_the_run_may_not_have_found_could_belong_to_any_component():
    with pm.Model():
        problem = problem_of(pm.Bernoulli("down", [1e-4, 1e-4, 1e-5])[:2].all())
    u = problem.marginals.in_states(np.tile([1, 1, 0], (2000, 1)), 3)
    rise = critical_effects(problem, 1e-8, 0.05, u, np.arange(2000), None, 0).rise
    assert rise[0, 2, 1] == 0 and rise[1, 2, 1] == pytest.approx(min(0.05 / 1e-5, 1 / (20_000 * 1e-8)), rel=0.05)


@pytest.mark.usefixtures("without_diagram")
def test_a_search_that_found_few_of_the_cut_sets_says_so():
    with pm.Model():
        result = sample(pm.Bernoulli("down", 0.01, shape=60).sum() >= 6)
    with pytest.warns(pmr.ReliabilityWarning, match="hold only 0% of the probability"):
        assert set(pmr.cut_sets(result)["order"]) == {6}
