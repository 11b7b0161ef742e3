"""Cross-entropy beside the tables of Chan (2024), the guarantee of GBAS, and QMC against crude Monte Carlo."""

import numpy as np
import problems as p
import pymc as pm
from harness import options, repeat, table

import pymc_rare as pmr


def cross_entropy(seeds):
    """With the thesis's settings and its best prior. Efficiency is relative to crude Monte Carlo."""
    rows = [
        ("table 5.1", p.weighted_bernoulli(), pmr.CrossEntropy(1, 5, delta=1), 500, 11.64e4),
        ("table 5.2", p.weighted_states(), pmr.CrossEntropy(1, 10, delta=1), 1000, 157.2),
    ]
    for (q, limit), theirs in zip(p.FLOWS, (8.2e3, 7.6e5, 1.2e7, 7.4e9), strict=True):
        rows.append(
            (
                f"table 6.4, {q:g}, {limit}",
                p.NETWORKS[f"flow <= {limit}, q = {q:g}"],
                pmr.CrossEntropy(),
                2000,
                theirs,
            )
        )
    for name, problem, method, draws, theirs in rows:
        found = repeat(problem, seeds, method=method, draws=draws, chains=1)
        ours = (1 - problem.probability) / problem.probability / found["inefficiency"]
        kept = {key: found[key] for key in ("bias", "cov", "calls", "covered")}
        yield name, kept | {"efficiency": ours, "theirs": theirs, "ratio": ours / theirs}


def guarantee(runs, epsilon=0.2, delta=0.05):
    problem = p.linear(2, 2)
    model, event = problem.model()
    settings = {
        "method": pmr.GBAS(epsilon, delta),
        "draws": 2,
        "var_names": [],
        "progressbar": False,
        "cores": 1,
    }
    found = [pmr.estimate(pm.sample_rare(event, model=model, random_seed=seed, **settings)) for seed in range(runs)]
    missed = np.mean([abs(f.probability / problem.probability - 1) > epsilon for f in found])
    covered = np.mean([f.interval[0] < problem.probability < f.interval[1] for f in found])
    yield (
        "GBAS",
        {"missed": missed, "delta": delta, "se": np.sqrt(delta * (1 - delta) / runs), "covered": covered},
    )


def quasi(seeds):
    methods = {"crude": "mc"} | {name: pmr.QuasiMonteCarlo(name) for name in ("sobol", "halton", "lattice")}
    for name, method in methods.items():
        found = repeat(p.STRUCTURAL["RP22"], seeds, method=method, max_calls=12 * 4096)
        yield (
            f"RP22, {name}",
            {key: found[key] for key in ("bias", "cov", "reported cov", "calls", "covered")},
        )


if __name__ == "__main__":
    args = options(__doc__)
    parts = {"cross": cross_entropy(args.seeds), "gbas": guarantee(20 * args.seeds), "qmc": quasi(args.seeds)}
    for part, rows in parts.items():
        if any(wanted in part for wanted in args.only):
            table(rows)
