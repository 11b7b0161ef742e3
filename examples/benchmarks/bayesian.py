"""Large posteriors: accuracy, and CPU time over that of the pm.sample run that made the fit (2 chains of 1,000 draws).

Every seed has a fit of its own. A row is a model, a question of it, and "prior" if it is tempered instead.
"""

import argparse
import logging
import time
import warnings
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from harness import table
from posteriors import MODELS

import pymc_rare as pmr

QUIET = {"progressbar": False, "cores": 1}
ROWS = ["hierarchical:new", "hierarchical:new:prior", "hierarchical:level", "hierarchical:excess"]
ROWS += ["hierarchical:each", "volatility:new", "batches:new", "regression:new"]


def timed(function, *args, **kwargs):
    start = time.process_time()
    return function(*args, **kwargs), time.process_time() - start


def fit_of(name, model, seed, folder):
    """Return a fit and its time. One that an earlier run left in the folder has no time."""
    if folder and (path := folder / f"{name}-{seed}.nc").exists():
        return az.from_netcdf(path), np.nan
    fit, seconds = timed(pm.sample, chains=2, model=model, random_seed=seed, compute_convergence_checks=False, **QUIET)
    if folder:
        fit.to_netcdf(path)
    return fit, seconds


def answer(question, tensor, truth, options):
    """Return the estimate over the truth, its reported cov, whether its interval covers, and whether it is flagged."""
    if question == "each":
        found = pmr.probabilities(tensor, **options)
        value, cov, ends, flagged = (
            found["probability"],
            found["cov"],
            (found["lower"], found["upper"]),
            found["findings"] != "",
        )
    elif question == "level":
        found = pmr.return_level(tensor, 1e-6, **options)
        value, ends, flagged = found["level"], (found["lower"], found["upper"]), found["findings"] != ""
        cov = (ends[1] - ends[0]) / 4 / value
    elif question == "excess":
        found = pmr.expectation(result := pm.sample_rare(tensor > 0, **options), "excess")
        value, error, flagged = found["overall"], found["overall_se"], bool(pmr.diagnose(result))
        cov, ends = error / value, (value - 1.96 * error, value + 1.96 * error)
    else:
        found = pmr.estimate(result := pm.sample_rare(tensor, **options))
        value, cov, ends, flagged = found.probability, found.cov, found.interval, bool(pmr.diagnose(result))
    return np.broadcast_arrays(
        *map(np.atleast_1d, (value / truth, cov, (ends[0] <= truth) & (truth <= ends[1]), flagged))
    )


def measured(name, rows, seeds, folder, max_calls):
    """Yield each row's statistics. The fits are of a copy of the model that lacks the variables of the questions."""
    asked, bare = MODELS[name](), MODELS[name]().model
    questions, found, seconds = asked.questions(), {row: [] for row in rows}, []
    for seed in seeds:
        fit, fit_seconds = fit_of(name, bare, seed, folder) if any("prior" not in x for x in rows) else (None, np.nan)
        seconds.append({"fit": fit_seconds})
        for row in rows:
            _, question, *tempered = row.split(":")
            options = QUIET | {"model": asked.model, "random_seed": seed, "posterior": None if tempered else fit}
            result, seconds[-1][row] = timed(answer, question, *questions[question], options | {"max_calls": max_calls})
            found[row].append(result)
    seconds = pd.DataFrame(seconds)
    for row in rows:
        ratio, cov, covered, flagged = np.concatenate(found[row], axis=1)
        statistics = {
            "bias": ratio.mean() - 1,
            "cov": ratio.std(),
            "reported cov": np.median(cov),
            "largest": cov.max(),
        }
        statistics |= {"covered": covered.mean(), "flagged": flagged.mean(), "seconds": seconds[row].median()}
        yield (
            row,
            statistics
            | {
                "of the fit": (seconds[row] / seconds["fit"]).median(),
                "at most": (seconds[row] / seconds["fit"]).max(),
            },
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", default=ROWS)
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--max-calls", type=int)
    parser.add_argument("--fits", type=Path, help="a folder in which to keep the fits for later runs")
    args = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    warnings.simplefilter("ignore")
    names, seeds = dict.fromkeys(row.split(":")[0] for row in args.rows), range(args.first, args.first + args.seeds)
    own_rows = ((name, [row for row in args.rows if row.split(":")[0] == name]) for name in names)
    table(line for name, rows in own_rows for line in measured(name, rows, seeds, args.fits, args.max_calls))
