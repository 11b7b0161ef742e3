"""FORM on black boxes: its calls, and its index against that from the graph's exact gradients."""

import warnings

import numpy as np
import problems as p
import pymc as pm
from harness import options, selected, table

import pymc_rare as pmr
from pymc_rare.model.compiler import Question, compile_problem

SOLVERS = {
    "exact": lambda g, size, rng: g,
    "six digits": lambda g, size, rng: np.array([float(f"{x:.6g}") for x in g + size]) - size,
    "0.1% noise": lambda g, size, rng: g + 1e-3 * size * rng.standard_normal(len(g)),
}
#: Black boxes of ten variables with one design point: the variables, and the margin.
TEN = {
    "convex": (lambda: pm.Normal("x", shape=10), lambda x: 3.5 - x[:, 0] + 0.05 * ((x[:, 1:] - 0.5) ** 2).sum(1)),
    "concave": (lambda: pm.Normal("x", shape=10), lambda x: 4.5 - x[:, 0] - 0.04 * ((x[:, 1:] - 0.5) ** 2).sum(1)),
    "lognormal sum": (lambda: pm.LogNormal("x", 0, 0.25, shape=10), lambda x: 14 - x.sum(1)),
    "Gumbel sum": (lambda: pm.Gumbel("x", 0.5, 0.7, shape=10), lambda x: 25 - x @ np.linspace(0.5, 1.5, 10)),
    "Weibull springs": (lambda: pm.Weibull("x", 10, 1, shape=10), lambda x: 1.6 - 1.3 * (1 / x).mean(1)),
    "exponential sum": (lambda: pm.Exponential("x", 1, shape=10), lambda x: x.sum(1) - 2),
}


def form(event, seed, **more):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmr.ReliabilityWarning)
        result = pm.sample_rare(event, method="form", random_seed=seed, progressbar=False, var_names=[], **more)
    return pmr.estimate(result).beta, pmr.estimate(result).calls, bool(pmr.diagnose(result))


def row(problem, seeds):
    model, event = problem.model()
    compiled, found = compile_problem(Question(model, event)), {}
    size, rng = abs(compiled.evaluate_margin(np.zeros((1, compiled.dim)), {}).margin[0]), np.random.default_rng(0)
    exact = form(event, 0, model=model)[0]
    for name, spoiled in SOLVERS.items():

        def solver(u, spoiled=spoiled):
            return spoiled(compiled.evaluate_margin(u, {}).margin, size, rng)

        with pm.Model():
            margin = pmr.blackbox(solver, batched=True)(pm.Normal("u", shape=compiled.dim))
            beta, calls, flagged = np.array([form(margin, seed) for seed in range(seeds)], dtype=float).T
        found |= {
            f"calls, {name}": np.median(calls),
            f"error, {name}": np.abs(beta - exact)[flagged == 0].max(initial=0),
        }
        found[f"flags, {name}"] = flagged.mean()
    return {"variables": compiled.dim, "beta": exact} | found


def calls_in_ten(variables, margin, seeds):
    with pm.Model():
        event = pmr.blackbox(margin, batched=True)(variables())
        calls = [form(event, seed)[1] for seed in range(seeds)]
    return {"fewest calls": min(calls), "median": np.median(calls), "most": max(calls)}


if __name__ == "__main__":
    args = options(__doc__, seeds=10)
    table((name, row(problem, args.seeds)) for name, problem in selected(p.STRUCTURAL, args).items())
    table((name, calls_in_ten(*problem, args.seeds)) for name, problem in selected(TEN, args).items())
