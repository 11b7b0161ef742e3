"""Bias, coverage and efficiency of subset simulation with its default settings."""

from functools import partial

import problems as p
from harness import geometric_mean, options, repeat, selected, table

import pymc_rare as pmr

#: The inefficiency of subset sampling in OpenTURNS 1.27, at 2,000 per level.
OPENTURNS = {
    "linear 4, 2": 1349, "linear 4, 100": 588, "linear 4, 1000": 563, "linear 6, 100": 2505, "four-branch": 209,
    "RP8": 345, "RP14": 366, "RP25": 1761, "RP28": 4793, "RP35": 246, "RP107": 2202, "RP111": 2897,
}  # fmt: skip

hidden = partial(pmr.blackbox, batched=True, cache=False)
DISCRETE = {
    "Chan 4.5.1 case 1": p.multistate(p.CASE_1),
    "Chan 4.5.1 case 2": p.multistate(p.CASE_2),
    "Chan 4.5.1 case 1, black box": p.multistate(p.CASE_1, hidden),
    "Chan 4.5.1 case 2, black box": p.multistate(p.CASE_2, hidden),
    **{f"Chan 4.5.2, n = {n}": p.flow(n) for n in (1, 10, 50)},
    "weighted Bernoulli": p.weighted_bernoulli(),
    "weighted Bernoulli, black box": p.weighted_bernoulli(hidden),
}

if __name__ == "__main__":
    args = options(__doc__, seeds=200)
    rows = selected(p.LINEAR | p.STRUCTURAL | {"RP110": p.RP110} | DISCRETE, args)
    found = table((name, repeat(problem, args.seeds, method="subset")) for name, problem in rows.items())
    smooth = found[found.index.isin(p.LINEAR | p.STRUCTURAL)]
    if len(smooth):
        print(f"coverage {smooth['covered'].mean():.3f} overall, {smooth['covered'].min():.3f} at worst")
        print(
            "rows biased beyond 3 standard errors plus 3%:",
            (smooth["bias"].abs() > 3 * smooth["bias se"] + 0.03).sum(),
        )
    if shared := [name for name in OPENTURNS if name in rows]:
        ours, theirs = found.loc[shared, "inefficiency"], [OPENTURNS[name] for name in shared]
        print(f"geometric-mean inefficiency {geometric_mean(ours):.0f}; OpenTURNS {geometric_mean(theirs):.0f}")
