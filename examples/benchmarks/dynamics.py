"""First excursions of a linear oscillator, and a Duffing oscillator against crude Monte Carlo in plain NumPy."""

import numpy as np
import problems as p
from harness import options, repeat, selected, table

KEYS = ("bias", "bias se", "cov", "reported cov", "calls", "covered", "flagged", "seconds")


def crude_duffing(barrier, draws=1_000_000):
    rng, x, v, peak = np.random.default_rng(0), 0.0, 0.0, -np.inf
    for _ in range(200):
        x, v = p.duffing_step(rng.standard_normal(draws), x, v)
        peak = np.maximum(peak, x)
    return np.mean(peak >= barrier), np.sum(peak >= barrier) ** -0.5


def brief(problem, seeds, **kwargs):
    found = repeat(problem, seeds, max_calls=100_000, **kwargs)
    return {"probability": problem.probability * (1 + found["bias"])} | {key: found[key] for key in KEYS}


if __name__ == "__main__":
    args = options(__doc__, seeds=10)
    rows = {f"b = {b}, {2 if both else 1}-sided": p.first_excursion(b, both) for both in (1, 0) for b in p.EXCURSIONS}
    table((name, brief(problem, args.seeds)) for name, problem in selected(rows, args).items())
    if selected({"Duffing": None}, args):
        table([("Duffing, 1.6", brief(p.duffing(1.6, *crude_duffing(1.6)), args.seeds))])
        # Beyond the reach of crude Monte Carlo, two methods check each other.
        deep = {m: brief(p.duffing(2.15, 1e-7), args.seeds, method=m, target_cov=0.1) for m in ("auto", "subset")}
        shown = ("probability", "reported cov", "calls", "flagged")
        table((f"Duffing, 2.15, {m}", {key: row[key] for key in shown}) for m, row in deep.items())
