"""Repeat a problem over seeds, and print what the runs show."""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import pymc_rare as pmr


def options(description, seeds=100):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--seeds", type=int, default=seeds)
    parser.add_argument("--only", nargs="*", default=[""], help="run the rows whose names contain one of these")
    return parser.parse_args()


def selected(problems, args):
    return {name: problem for name, problem in problems.items() if any(part in name for part in args.only)}


def repeat(problem, seeds, **kwargs):
    """Return the statistics of ``sample_rare`` on a problem over seeds 0, 1, ...

    The inefficiency is calls times relative mean squared error. An argument that is a function is called with
    the model and the seed.
    """
    model, event = problem.model()
    truth, rows, start = problem.probability, [], time.process_time()
    kwargs.setdefault("var_names", [])
    for seed in range(seeds):
        given = {k: v(model, seed) if type(v).__name__ == "function" else v for k, v in kwargs.items()}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pmr.ReliabilityWarning)
            result = pmr.sample_rare(event, model=model, random_seed=seed, progressbar=False, **{"cores": 1} | given)
        found = pmr.estimate(result)
        slack = 2 * problem.error * truth
        covered = found.interval[0] - slack <= truth <= found.interval[1] + slack
        rows.append((found.probability / truth, found.cov, found.calls, covered, bool(pmr.diagnose(result))))
    ratio, cov, calls, covered, flagged = np.array(rows, dtype=float).T
    return {
        "bias": ratio.mean() - 1,
        "bias se": np.hypot(ratio.std(ddof=1) / np.sqrt(seeds), problem.error),
        "cov": ratio.std(ddof=1),
        "reported cov": np.median(cov),
        "calls": calls.mean(),
        "inefficiency": calls.mean() * np.mean((ratio - 1) ** 2),
        "covered": covered.mean(),
        "flagged": flagged.mean(),
        "covered or flagged": np.maximum(covered, flagged).mean(),
        "seconds": (time.process_time() - start) / seeds,
    }


def table(rows):
    """Print rows, given as (name, statistics) pairs, as they come, and return them as a DataFrame."""
    done = {}
    for name, row in rows:
        if not done:
            print(f"{'':28}" + "".join(f"{key[:12]:>13}" for key in row))
        done[name] = row
        print(f"{name:28}" + "".join(f"{value:13.4g}" for value in row.values()), flush=True)
    return pd.DataFrame(done).T


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(list(values)))))


threadpool_limits(1)
