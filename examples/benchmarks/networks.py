"""Networks: exact values, the 100 x 100 grid of Paredes et al. (2022), and the solvers' speed beside others'."""

import resource
import time

import networkx as nx
import numpy as np
import problems as p
import pymc as pm
from harness import options, repeat, selected, table
from scipy import optimize, sparse

import pymc_rare as pmr
from pymc_rare.model.compiler import Question, compile_problem

KEYS = ("bias", "bias se", "cov", "reported cov", "calls", "covered", "flagged", "seconds")


def measured(problem, seeds, **kwargs):
    found = repeat(problem, seeds, **kwargs)
    return {key: found[key] for key in KEYS} | {"peak GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20}


def compared(build, theirs, states, few):
    """Time a tensor on many draws of its states, and another function on the first few, which must agree."""
    with pm.Model() as model:
        state, value = build()
        state = pm.Deterministic("states", state)
        problem = compile_problem(Question(model, 1.0 * value, [state]), smooth=False)
    rng = np.random.default_rng(0)
    u = rng.standard_normal((states, problem.dim))
    problem.evaluate_margin(u[:2], {})
    start = time.process_time()
    ours = problem.evaluate_margin(u, {})
    own = (time.process_time() - start) / states
    rows = problem.report(u[:few], ours.kept[:few], rng)["states"]
    start = time.process_time()
    values = [theirs(row) for row in rows]
    other = (time.process_time() - start) / few
    np.testing.assert_allclose(ours.margin[:few], values, atol=1e-4)
    return {"ours, ms": 1e3 * own, "theirs, ms": 1e3 * other, "ratio": other / own}


def shed_by_linprog(case, state):
    """Columns: generation, served load, angles and flows."""
    share, up = np.split(state, [len(case.demand)])
    live = np.flatnonzero(up * share[case.tails] * share[case.heads] * case.in_service)
    buses, lines = sparse.eye_array(len(share), format="csr"), sparse.eye_array(len(live))
    across = buses[case.tails[live]] - buses[case.heads[live]]
    matrix = sparse.block_array([[buses, -buses, None, -across.T], [None, None, -across, lines * case.reactance[live]]])
    free, zero = np.full(len(share), np.inf), np.zeros(len(share))
    lower = np.concatenate([zero, zero, -free, -case.capacity[live]])
    upper = np.concatenate([share * case.generation, (share > 0) * case.demand, free, case.capacity[live]])
    cost = np.concatenate([zero, zero - 1, zero, np.zeros(len(live))])
    best = optimize.linprog(cost, A_eq=matrix, b_eq=np.zeros(matrix.shape[0]), bounds=np.column_stack([lower, upper]))
    return 100 * (1 + best.fun / case.demand.sum())


def solvers():
    graph, ends = nx.grid_2d_graph(20, 20), [(0, 0), (19, 19)]
    edges = list(graph.edges)

    def cut():
        up = pm.Bernoulli("up", 0.9, shape=len(edges))
        return up, pmr.networks.disconnected(graph, up, terminals=ends)

    def flow():
        capacity = pm.Categorical("capacity", [0.1, 0.45, 0.45], shape=len(edges))
        return capacity, pmr.networks.max_flow(graph, capacity, *ends)

    def working(state):
        left = nx.empty_graph(ends)
        left.add_weighted_edges_from(((*e, x) for e, x in zip(edges, state.tolist(), strict=True) if x), "capacity")
        return left

    grid = pmr.networks.PowerGrid.from_matpower(p.matpower_case("case118"))

    def blackout():
        states = grid.component_states()
        return pm.math.concatenate(states), grid.blackout(*states, cache=False)

    yield "connectivity", compared(cut, lambda state: not nx.has_path(working(state), *ends), 5000, 200)
    yield "max flow", compared(flow, lambda state: nx.maximum_flow_value(working(state), *ends), 5000, 50)
    yield "blackout, case118", compared(blackout, lambda state: shed_by_linprog(grid._case, state), 1000, 200)


if __name__ == "__main__":
    args = options(__doc__)
    table((name, measured(problem, args.seeds)) for name, problem in selected(p.NETWORKS, args).items())
    # The cut sets at the two corners give the probability to three digits.
    large = {f"large, q = {q:g}": p.two_terminal_grid(100, q, 2 * q**2 + 4 * q**3) for q in (1e-3, 1e-5, 1e-7)}
    seeds = max(2, args.seeds // 20)
    table(
        (name, measured(problem, seeds, draws=500, max_calls=30_000)) for name, problem in selected(large, args).items()
    )
    if selected({"solvers": None}, args):
        table(solvers())
