from itertools import combinations, product

import networkx as nx
import numpy as np
import pymc as pm
import pytest
from helpers import assert_right, sample
from hypothesis import given
from hypothesis import strategies as st

from pymc_rare import networks, paths

GRAPH = nx.convert_node_labels_to_integers(nx.grid_2d_graph(2, 4))
CAPACITY, SUPPLY, DEMAND = np.array([5.0, 7, 3, 6, 2, 4, 3, 6, 5, 4]), {0: 12}, {2: 2.5, 5: 3, 7: 4}
states = st.lists(st.booleans(), min_size=10, max_size=10).map(np.array)


def value(tensor):
    return tensor.eval(mode="FAST_COMPILE")


def served(up):
    graph = nx.Graph([("in", node, {"capacity": x}) for node, x in SUPPLY.items()])
    graph.add_edges_from((node, "out", {"capacity": x}) for node, x in DEMAND.items())
    graph.add_edges_from((*edge, {"capacity": x}) for edge, x in zip(GRAPH.edges, CAPACITY * up, strict=True))
    return nx.maximum_flow_value(graph, "in", "out")


def network(**kwargs):
    return networks.Restoration(GRAPH, CAPACITY, SUPPLY, DEMAND, **kwargs)


@given(states, st.sampled_from([(1, "greedy"), (1, "milp"), (2, "milp"), (3, "milp")]))
def test_a_step_makes_the_best_repairs_and_the_path_ends_whole(up, plan):
    path = value(network(budget=plan[0], planner=plan[1]).served(up, 10))
    best = max(served(up | np.isin(range(10), chosen)) for chosen in combinations(range(10), plan[0]))
    assert path[:2] == pytest.approx([served(up), best])
    assert (np.diff(path) >= 0).all() and path[-1] == served(np.ones(10))


def test_unresiliency_matches_enumeration():
    restoration, ups = network(planner="greedy"), np.array(list(product([0, 1], repeat=10)))
    ups = ups[ups.sum(axis=1) >= 5]  # More damage than this adds under a thousandth.
    curves = restoration._paths(2, 0.0, ups)
    failed = value(paths.unresilient(curves, restoration.intact, robustness_target=0, rapidity_target=2))
    exact = np.where(ups, 1 - 1e-3, 1e-3).prod(axis=1) @ failed
    with pm.Model():
        event = restoration.unresilient(pm.Bernoulli("up", 1 - 1e-3, shape=10), robustness=0, rapidity=2)
        assert_right(sample(event, max_calls=20_000), exact)
    assert exact < 1e-6


def test_robustness_alone_is_the_flow_just_after_the_damage():
    ups = np.array(list(product([0, 1], repeat=10)))
    exact = sum(np.where(up, 1 - 1e-4, 1e-4).prod() for up in ups if served(up) < 0.5 * 9.5)
    with pm.Model():
        up = pm.Bernoulli("up", 1 - 1e-4, shape=10)
        assert_right(sample(network(planner="greedy").unresilient(up, robustness=0.5, rapidity=10)), exact)


def test_bad_restorations_are_refused():
    with pytest.raises(ValueError, match="'milp' or 'greedy'"):
        network(planner="best")
    with pytest.raises(ValueError, match="share between 0 and 1"):
        network().unresilient(np.ones(10), robustness=80, rapidity=1)
    with pytest.raises(ValueError, match="No node has a supply"):
        networks.Restoration(GRAPH, CAPACITY)


@given(st.lists(st.floats(-5, 5), min_size=10, max_size=10))
def test_the_path_margin_is_the_weakest_edge_of_the_best_path(strength):
    of = {frozenset(edge): x for edge, x in zip(GRAPH.edges, strength, strict=True)}
    routes = [nx.all_simple_edge_paths(GRAPH, 0, terminal) for terminal in (7, 2)]
    exact = [max(min(of[frozenset(edge)] for edge in route) for route in some) for some in routes]
    assert value(networks.path_margin(GRAPH, np.array([strength] * 2), 0, [7, 2])).tolist() == [exact] * 2


@given(states)
def test_the_score_of_the_exact_planner_agrees_with_its_path(up):
    restoration = network(budget=2)
    path = restoration._paths(1, 0.0, up[None])[0]
    score = restoration._scores(1, 3.0, np.where(up, 1, -1) * np.arange(1.0, 11)[None])[0]
    assert (score <= 0) == (path[0] < 3 or path[1] < 9.5)
