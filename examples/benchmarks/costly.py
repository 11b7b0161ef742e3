"""Few calls: the default method at a small ``max_calls``, beside the active learning of Pystra and OpenTURNS.

A row is a problem, perhaps with another budget as in "truss:200". The error is relative, and the span is the upper end
of the interval over the lower. Both are medians over the seeds.
"""

import argparse
import time
import warnings
from dataclasses import replace

import numpy as np
from costly_problems import HIDDEN_JUMP, OTHERS, STANDARD
from harness import table

import pymc_rare as pmr

PROBLEMS = STANDARD | HIDDEN_JUMP | OTHERS


def by_pymc_rare(problem, seeds):
    (model, event), truth, rows = problem.model(), problem.probability, []
    for seed in seeds:
        result = pmr.sample_rare(
            event, model=model, max_calls=problem.calls, random_seed=seed, progressbar=False, cores=1
        )
        found = pmr.estimate(result)
        (lower, upper), is_flagged = found.interval, bool(pmr.diagnose(result))
        rows.append(
            (
                abs(found.probability / truth - 1),
                upper / max(lower, 1e-300),
                lower <= truth <= upper,
                is_flagged,
                found.calls,
            )
        )
    error, span, covered, flagged, calls = np.array(rows, float).T
    return {
        "calls": calls.mean(),
        "error": np.median(error),
        "goal": problem.goal,
        "worst": error.max(),
        "span": np.median(span),
        "covered": covered.mean(),
        "flagged": flagged.mean(),
        "either": np.maximum(covered, flagged).mean(),
    }


def by_peer(name, problem, seeds):
    import costly_peers

    found = np.array([getattr(costly_peers, f"by_{name}")(problem, seed) for seed in seeds])
    own, noiseless = np.abs(found / problem.probability - 1).T
    return {"calls": problem.calls, "error": np.median(own), "worst": own.max(), "noiseless": np.median(noiseless)}


def measured(row, tool, seeds):
    name, *calls = row.split(":")
    problem, start = replace(PROBLEMS[name], calls=int(calls[0])) if calls else PROBLEMS[name], time.process_time()
    found = by_pymc_rare(problem, seeds) if tool == "pymc_rare" else by_peer(tool, problem, seeds)
    return f"{row}, {tool}", found | {"seconds": (time.process_time() - start) / len(seeds)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", default=[*STANDARD, *HIDDEN_JUMP], help=f"of {', '.join(PROBLEMS)}")
    parser.add_argument("--tools", nargs="+", default=["pymc_rare"], choices=["pymc_rare", "pystra", "openturns"])
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--first", type=int, default=100, help="the first seed")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for tool in args.tools:
        table(measured(row, tool, range(args.first, args.first + args.seeds)) for row in args.rows)
