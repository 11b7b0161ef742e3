"""Predictive tails of conjugate models, by tempering and from a run of pm.sample."""

import logging

import problems
import pymc as pm
from harness import options, repeat, selected, table


def from_nuts(seeds):
    """Give each seed its own two chains of 500 draws, cut from one call so that NUTS compiles once."""
    runs = {}

    def posterior(model, seed):
        if model not in runs:
            step = pm.NUTS([rv for rv in model.free_RVs if rv.dtype == "float64"], model=model)
            steps = [step] + [pm.Metropolis([rv], model=model) for rv in model.discrete_value_vars]
            runs[model] = pm.sample(
                500 * seeds, tune=1000, chains=2, cores=1, step=steps, model=model, random_seed=0, progressbar=False,
                compute_convergence_checks=False,
            )  # fmt: skip
        return runs[model].isel(draw=slice(500 * seed, 500 * (seed + 1)), missing_dims="ignore")

    return posterior


if __name__ == "__main__":
    logging.getLogger("pymc").setLevel(logging.ERROR)
    args = options(__doc__)
    routes = {"tempered": {}, "NUTS": {"posterior": from_nuts(args.seeds)}}
    rows = {
        f"{name} {route}": (problem, given)
        for route, given in routes.items()
        for name, problem in problems.CONJUGATE.items()
    }
    table((name, repeat(problem, args.seeds, **given)) for name, (problem, given) in selected(rows, args).items())
