"""Islands on the Gaussian case of Vergé et al. (2013), and Birnbaum's measure on IEEE 30 against crude Monte Carlo."""

import time

import numpy as np
import problems as p
import pymc as pm
from harness import options, table
from scipy import stats

import pymc_rare as pmr

QUIET = {"progressbar": False, "cores": 1}


def islands(seeds):
    for limit, exact in ((2, 1.31948), (4, 2.20908), (6, 3.15188)):
        rows, start = [], time.process_time()
        with pm.Model():
            event = pm.Normal("y", pm.Normal("theta")) > limit
            for seed in range(seeds):
                run = pm.sample_rare(
                    event, method=pmr.Islands("theta", 500), draws=250, chains=1, random_seed=seed, **QUIET
                )
                theta, found = run.posterior["theta"].values[0], pmr.estimate(run)
                ratios = run.sample_stats["conditional_probability"].values[0] / stats.norm.sf(limit - theta)
                truth = stats.norm.sf(limit / np.sqrt(2))
                near = np.abs(theta - exact) < 0.5
                rows.append((theta.mean(), found.probability / truth, ratios[near].mean()))
            seconds = (time.process_time() - start) / seeds
        mean, error = np.mean(rows, axis=0), stats.sem(rows)
        columns = ("E[theta|F]", "P / exact", "P|theta / ex")
        row = {
            key: x
            for name, *pair in zip(columns, mean, error, strict=True)
            for key, x in zip((name, f"se {name}"), pair, strict=True)
        }
        yield f"S = {limit}", {"exact": exact} | row | {"seconds": seconds}


def birnbaum():
    """At a blackout of 25%, which crude Monte Carlo reaches often enough to rank components by counting."""
    with pm.Model():
        grid = pmr.networks.PowerGrid.from_matpower(p.matpower_case("case30"))
        event = grid.blackout(*grid.component_states()) >= 25
        crude = pm.sample_rare(event, method="mc", max_calls=400_000, random_seed=0, **QUIET)
        theirs = pmr.importance(crude).isel(component=slice(10))
        for method in ("auto", "subset", "cross_entropy"):
            ours = pmr.importance(pm.sample_rare(event, method=method, random_seed=0, **QUIET))
            ours = ours.sel(component=theirs["component"])
            gaps = np.abs(ours["birnbaum"] - theirs["birnbaum"]) / np.hypot(ours["birnbaum_se"], theirs["birnbaum_se"])
            first = {"first": float(ours["birnbaum"][0]), "crude": float(theirs["birnbaum"][0])}
            yield f"{method}, top ten", first | {"worst, in se": float(gaps.max())}


if __name__ == "__main__":
    args = options(__doc__, seeds=10)
    for rows in (islands(args.seeds), birnbaum()):
        if any(wanted in rows.__name__ for wanted in args.only):
            table(rows)
