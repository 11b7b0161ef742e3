"""The default method against the best method of OpenTURNS, ideal splitting, and the truth."""

import numpy as np
import problems as p
import pymc as pm
import pytensor.tensor as pt
from harness import geometric_mean, options, repeat, selected, table
from papers import hidden
from scipy import stats

from pymc_rare.smc.schedules import ideal_inefficiency

#: The inefficiency of the best method of OpenTURNS 1.27 on each problem, and the calls that it made.
OPENTURNS = {
    "linear 4, 2": (13, 14_000), "linear 4, 100": (367, 9600), "linear 4, 1000": (563, 10_000),
    "linear 6, 100": (2505, 19_000), "four-branch": (13, 8000), "RP8": (29, 8000), "RP14": (47, 8000),
    "RP25": (14, 15_000), "RP28": (28, 17_000), "RP35": (6, 8000), "RP107": (43, 12_000), "RP111": (76, 12_000),
}  # fmt: skip
sf = stats.norm.sf


def boxed(margin, n, probability):
    return p.Problem(lambda: hidden(margin)(p.normals(n)), probability)


def either(count, probability):
    return -np.expm1(count * np.log1p(-probability))


#: Harder problems: other shapes, many modes, and no gradients. A masked mode's margin is not the least until it
#: nearly fails.
OTHERS = {
    "black box, n = 100": boxed(lambda x: 4 - x.sum(1) / 10, 100, sf(4)),
    "black box, curved, n = 100": boxed(
        lambda x: 4 - 0.05 * (x[:, 0] - x[:, 1]) ** 2 - x.sum(1) / 10, 100, 6.406521e-5
    ),
    "black box, 2 modes, n = 100": boxed(lambda x: 4 - np.abs(x.sum(1)) / 10, 100, 2 * sf(4)),
    "black box, 100 modes": boxed(lambda x: 4.5 - x.max(1), 100, either(100, sf(4.5))),
    "black box, four-branch": boxed(
        lambda x: np.minimum(
            3 + 0.1 * (x[:, 0] - x[:, 1]) ** 2 - np.abs(x.sum(1)) / 2**0.5,
            7 / 2**0.5 - np.abs(x[:, 0] - x[:, 1]),
        ),
        2,
        p.STRUCTURAL["four-branch"].probability,
    ),
    "black box, steps, n = 20": boxed(lambda x: np.ceil(4 * (4 - np.abs(x.sum(1)) / 20**0.5)), 20, 2 * sf(4)),
    "16 modes, n = 8": p.Problem(lambda: 5 - pt.abs(p.normals(8)).max(), 16 * sf(5)),
    "50 modes": p.Problem(lambda: 5 - p.normals(50).max(), 50 * sf(5)),
    "sphere, n = 5": p.Problem(lambda: 36 - (p.normals(5) ** 2).sum(), stats.chi2(5).sf(36)),
    "sphere, n = 50": p.Problem(lambda: 110 - (p.normals(50) ** 2).sum(), stats.chi2(50).sf(110)),
    "parallel, n = 5": p.Problem(lambda: pt.all(p.normals(5) > 2), sf(2) ** 5),
    "4 parallel systems in series": p.Problem(
        lambda: pt.any(pt.all(p.normals((4, 3)) > 2, axis=1)), either(4, sf(2) ** 3)
    ),
    "3 out of 6": p.Problem(lambda: (p.normals(6) > 2.5).sum() >= 3, stats.binom.sf(2, 6, sf(2.5))),
    "masked plane, n = 300": boxed(
        lambda x: np.minimum(20 - x[:, :25].sum(1), 4.2 - x[:, 25:50].sum(1) / 5), 300, sf(4) + sf(4.2)
    ),
    "masked corner, n = 20": boxed(
        lambda x: np.minimum(4 - 2 * x[:, :3].min(1), 2 - x[:, 3:6].min(1)), 20, either(2, sf(2) ** 3)
    ),
    "masked corner of 8": boxed(
        lambda x: np.minimum(4.75 - x[:, 8], 3 * (0.92 - x[:, :8].min(1))), 9, sf(4.75) + sf(0.92) ** 8
    ),
    "a plane and 60 lesser modes": boxed(
        lambda x: np.minimum(4.5 - x[:, :60].max(1), 3.6 - x[:, 60:].sum(1) / 40**0.5),
        100,
        either(60, sf(4.5)) + sf(3.6),
    ),
    "masked jump, n = 100": boxed(lambda x: np.where(x[:, 1] > 4, -1, 4.2 - x[:, 0]), 100, sf(4) + sf(4.2)),
    "sum of 100 exponentials": p.Problem(
        lambda: pm.Exponential("x", 1, shape=100).sum() > 150, stats.gamma(100).sf(150)
    ),
    "heavy-tailed sum": p.Problem(lambda: pm.Cauchy("x", 0, 1, shape=20).sum() > 2e6, stats.cauchy.sf(1e5)),
    "a rare mixture component": p.Problem(
        lambda: pm.NormalMixture("x", [0.9, 0.1 - 1e-6, 1e-6], mu=[0, 0, 8], sigma=1) > 5, sf(5) + 1e-6 * sf(-3)
    ),
    "a load and three barriers": p.Problem(
        lambda: pm.Normal("load") > pt.where(pt.all(pm.Bernoulli("down", 0.01, shape=3)), 0, 5.5), 5e-7 + sf(5.5)
    ),
    "a rare switch": p.Problem(
        lambda: pt.where(pm.Bernoulli("b", 1e-6), -1 - pm.Normal("x"), 5 - pm.Normal("y")), sf(5) + 1e-6 * sf(-1)
    ),
    "Chan 4.5.2, n = 10": p.flow(10),
    "weighted Bernoulli": p.weighted_bernoulli(),
    "black box, 3 feeders": p.feeders(),
    "fault tree": p.FAULT_TREE,
}
KEYS = ("bias", "bias se", "calls", "inefficiency", "covered", "flagged", "covered or flagged", "seconds")


def brief(found):
    return {key: found[key] for key in KEYS}


if __name__ == "__main__":
    args = options(__doc__)
    known = p.LINEAR | p.STRUCTURAL
    print("At the calls of OpenTURNS's best method")
    table(
        (name, brief(repeat(known[name], args.seeds, max_calls=calls)) | {"OpenTURNS": theirs})
        for name, (theirs, calls) in selected(OPENTURNS, args).items()
    )
    print("At 20,000 calls")
    rows = selected(known | {"RP110": p.RP110} | OTHERS, args)
    found = table((name, brief(repeat(problem, args.seeds, max_calls=20_000))) for name, problem in rows.items())
    print(f"coverage {found['covered'].mean():.3f} overall, {found['covered'].min():.3f} at worst")
    if shared := [name for name in OPENTURNS if name in rows]:
        ours, best = found.loc[shared, "inefficiency"], [ideal_inefficiency(known[name].probability) for name in shared]
        print(f"geometric-mean inefficiency {geometric_mean(ours):.1f}; ideal splitting {geometric_mean(best):.0f}")
