"""Plastic collapse of a steel portal frame under wind and gravity load.

The frame is 5 m high and 10 m wide, with five plastic hinges. It collapses by swaying, by bending of its beam,
or by both at once. The hinges come from one batch of steel, so their capacities share an uncertain mean.
"""

import arviz as az
import numpy as np
import pymc as pm

import pymc_rare as pmr

with pm.Model(coords={"hinge": ["left foot", "left corner", "midspan", "right corner", "right foot"]}):
    batch = pm.Normal("batch", np.log(250), 0.05)
    m = pm.LogNormal("capacity", batch, 0.08, dims="hinge")  # kNm
    wind = pm.Gumbel("wind", 40, 8)  # kN, the largest in 50 years
    gravity = pm.Gamma("gravity", mu=70, sigma=12)  # kN

    sway = pm.Deterministic("sway", 5 * wind >= m[0] + m[1] + m[3] + m[4])
    beam = pm.Deterministic("beam", 5 * gravity >= m[1] + 2 * m[2] + m[3])
    combined = pm.Deterministic("combined", 5 * (wind + gravity) >= m[0] + 2 * m[2] + 2 * m[3] + m[4])

    idata = pm.sample_rare(sway | beam | combined, target_cov=0.05, random_seed=1)

print(pmr.estimate(idata))
print("\nGiven collapse:")
print(az.summary(idata, var_names=["wind", "gravity", "capacity"], kind="stats"))
for mechanism in ("sway", "beam", "combined"):
    print(f"{mechanism:>9} mechanism in {float(idata.posterior[mechanism].mean()):.0%} of collapses")
