"""Splitting methods and kernels beside the figures of the papers that describe them."""

import warnings
from functools import partial

import numpy as np
import problems as p
import pymc as pm
import pytensor.tensor as pt
from harness import options, repeat, table

import pymc_rare as pmr
from pymc_rare.smc.schedules import ideal_inefficiency

hidden = partial(pmr.blackbox, batched=True, cache=False)

#: Paredes et al. (2022), tables 1 and 2: inefficiency over the ideal, for pCN and for modified Metropolis.
PAREDES = {
    "beta 2": (p.linear(2, 1000), 2.55, 2.00),
    "beta 4": (p.linear(4, 1000), 3.93, 3.44),
    "beta 6": (p.linear(6, 1000), 3.30, 3.65),
    "kappa 0.2": (p.quadratic(0.2, 1000, 6.406521e-5), 4.01, 3.01),
    "kappa 1": (p.quadratic(1, 1000, 8.989396e-3), 3.48, 2.53),
    "kappa -5": (p.quadratic(-5, 1000, 6.620614e-6), 5.17, 6.49),
}


def paredes(roots=50_000):
    """As in the paper: one aPIM run after an iPIM pilot, with its own variance and its 99% normal interval.

    The inefficiency counts the calls of the levels, not those of the pilot or of the returned draws.
    """
    for name, (problem, *published) in PAREDES.items():
        for step, theirs in zip(("limiting_gaussian", "modified_metropolis"), published, strict=True):
            model, event = problem.model()
            result = pm.sample_rare(
                event, model=model, method=pmr.AnnealedPIM(pilot="ipim"), step=step, draws=roots, chains=1,
                var_names=[], random_seed=0, progressbar=False, cores=1,
            )  # fmt: skip
            found, levels = pmr.estimate(result), result["levels"]
            calls = roots * float(levels["calls"].sum() / levels["particles"][0, 0])
            ours = calls * found.cov**2 / ideal_inefficiency(problem.probability)
            error = abs(found.probability - problem.probability) / (found.cov * found.probability)
            yield (
                f"{name}, {step[:8]}",
                {"inside 99%": error < 2.576, "over ideal": ours, "theirs": theirs, "ratio": ours / theirs},
            )


def chan_tables(seeds):
    """Tables 4.2, 4.3 and 4.5, with the thesis's settings. Black boxes keep the margins unsmoothed, as there."""
    settings = {"method": pmr.Subset(p0=0.1, tol=0.5), "draws": 1000, "chains": 1}
    rows = [("table 4.2", p.multistate(p.CASE_1, hidden), settings, 0.376, 5970)]
    rows.append(("table 4.3", p.multistate(p.CASE_2, hidden), settings, 0.242, 44_737))
    settings = {"method": pmr.Subset(p0=0.1, tol=0.8), "draws": 2000, "chains": 1, "step": "independent_mh"}
    for n, cov, cost in [(25, 0.15, 82_300), (50, 0.14, 37_700), (75, 0.20, 26_800), (100, 0.34, 20_900)]:
        rows.append((f"table 4.5, n = {n}", p.binomial_experiment(n), settings, cov, cost))
    for name, problem, settings, cov, cost in rows:
        found = repeat(problem, seeds, **settings)
        yield (
            name,
            {key: found[key] for key in ("bias", "cov", "calls")} | {"their cov": cov, "their calls": cost},
        )


def chan_acceptance(seeds=20):
    model, event = p.binomial_experiment(25).model()
    settings = {
        "method": pmr.Subset(p0=0.1, tol=0.8),
        "step": "independent_mh",
        "chains": 1,
        "progressbar": False,
    }
    runs = [pm.sample_rare(event, model=model, random_seed=seed, **settings) for seed in range(seeds)]
    print(
        "table 4.4, n = 25, levels 1 to 3 (thesis: 1, 1, 1):",
        np.mean([r["levels"]["acceptance"][0, 1:4] for r in runs], 0),
    )
    # The draws given failure are the fourth level; each accepted proposal is a new state.
    states = [np.unique(r["posterior"]["x"].values[0], axis=0) for r in runs]
    possible = 12_650
    print(
        f"level 4: {np.mean(list(map(len, states))):.0f} distinct states of 2000; independent draws give",
        end=" ",
    )
    print(f"{possible * (1 - (1 - 1 / possible) ** 2000):.0f}")


def frame():
    """Au and Patelli, section 4.2. Their laws are in a figure; these are the usual ones for this frame."""
    m = pm.LogNormal("m", np.log(134.9) - 0.005, 0.0998, shape=5)
    h, v = pm.LogNormal("h", np.log(50) - 0.043, 0.2936), pm.LogNormal("v", np.log(40) - 0.043, 0.2936)
    ratios = [
        (h + v) / (m[0] + 2 * m[2] + 2 * m[3] + m[4]),
        h / (m[0] + 2 * m[1] + m[3] + m[4]),
        v / (m[1] + 2 * m[2] + m[3]),
    ]
    return 1 - hidden(lambda r: 5 * r.max(axis=1))(pt.stack(ratios))


def uncertain_excitation():
    """Au and Patelli, section 4.3, with a barrier that gives about 1e-3."""
    force = pt.sqrt(pm.Exponential("psd", scale=1e-3) / 0.1) * pm.Normal("noise", shape=200)
    return 0.032 - pt.abs(0.05 * p.impulse_response(200) @ force).max()


def au_patelli(seeds):
    """Their settings: 1,000 a level, p0 = 0.1, a step of at most 1 against a spread of 0.47."""
    steps = {
        "limiting": lambda model, seed: pmr.LimitingGaussian(spread=0.47, model=model),
        "modified": lambda model, seed: pmr.ModifiedMetropolis(width=1, model=model),
    }
    for name, build in [
        ("Gaussian", lambda: 3.09 - pm.Normal("x")),
        ("frame", frame),
        ("first passage", uncertain_excitation),
    ]:
        model, event = p.Problem(build, np.nan).model()
        crude = pmr.estimate(
            pm.sample_rare(event, model=model, method="mc", target_cov=0.025, random_seed=0, progressbar=False)
        )
        problem, row = p.Problem(build, crude.probability, crude.cov), {"probability": crude.probability}
        for label, step in steps.items():
            found = repeat(problem, seeds, method="subset", step=step, draws=1000, chains=1)
            row |= {f"{label} bias": found["bias"], f"{label} cov": found["cov"]}
        yield name, row | {"se of ratio": np.sqrt(1 / seeds)}


def apim_bias(runs):
    for name, problem in [
        ("continuous", p.linear(3.5, 2)),
        ("discontinuous", p.multistate(p.CASE_1, hidden)),
    ]:
        found = repeat(problem, runs, method="apim", draws=100, chains=1)
        yield name, {key: found[key] for key in ("bias", "bias se", "cov", "reported cov", "calls")}


if __name__ == "__main__":
    warnings.simplefilter("ignore", pmr.ReliabilityWarning)
    args = options(__doc__, seeds=200)
    parts = {
        "apim": lambda: table(apim_bias(10 * args.seeds)),
        "paredes": lambda: table(paredes()),
        "chan": lambda: (table(chan_tables(args.seeds)), chan_acceptance()),
        "au": lambda: table(au_patelli(5 * args.seeds)),
    }
    for part, run in parts.items():
        if any(wanted in part for wanted in args.only):
            run()
