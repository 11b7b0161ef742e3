"""Which assumptions drive the risk that a spent booster lands outside its zone (after Vergé et al., 2013)?

The flight is a made-up model: a vacuum parabola from separation, shortened by drag, plus drift with the wind.
Each input scatters from launch to launch around a mean that is itself uncertain. Those means are the parameters.
"""

import argparse

import pymc as pm
import pytensor.tensor as pt

import pymc_rare as pmr

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="fewer islands")
args = parser.parse_args()

NOMINAL = {"speed": 2000.0, "climb": 0.45, "altitude": 65e3, "wind": 0.0, "mass": 35e3, "azimuth": 0.0}  # SI
SCATTER = {"speed": 8.0, "climb": 0.004, "altitude": 400.0, "wind": 6.0, "mass": 300.0, "azimuth": 0.002}


def impact(speed, climb, altitude, wind, mass, azimuth):
    rise = speed * pt.sin(climb)
    flight = (rise + pt.sqrt(rise**2 + 2 * 9.81 * altitude)) / 9.81
    reach = speed * pt.cos(climb) * flight * (1 - 1500 / mass) + 60 * wind
    return pt.stack([reach * pt.cos(azimuth), reach * pt.sin(azimuth)]) / 1000


with pm.Model():
    means = {name: pm.Normal(f"mean {name}", NOMINAL[name], 0.6 * SCATTER[name]) for name in NOMINAL}
    launch = {name: pm.Normal(name, means[name], SCATTER[name]) for name in NOMINAL}
    miss = impact(**launch) - impact(**{name: pt.constant(x, dtype="float64") for name, x in NOMINAL.items()})
    pmr.LimitState("overshoot", miss[0] + miss[1] ** 2 / 50 >= 15)  # km beyond the aim, to a curved coast

    method = pmr.Islands(list(means.values()), particles=30 if args.quick else 100)
    idata = pm.sample_rare(method=method, draws=150 if args.quick else 500, random_seed=1)
    spread = pmr.probability_spread(parameters=list(means.values()), draws=10 if args.quick else 200, random_seed=1)

print(pmr.estimate(idata))
shifts = pmr.importance(idata).to_dataframe()
print(shifts[shifts.index.str.startswith("mean")].round(2))
low, high = spread["interval"].values
print(f"P(failure | means) has median {float(spread['median']):.1e} and 90% credible interval {low:.1e} to {high:.1e}")
