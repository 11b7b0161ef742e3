"""A corroding pipe, before and after an ultrasonic inspection.

Corrosion eats the wall at an uncertain rate that varies from spot to spot. The pipe bursts if, at year 30,
the year's highest pressure exceeds what its thinnest spot can hold. Wall readings at year 15 and a passed
pressure test both condition the answer.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_rare as pmr

WALL, DIAMETER = 12.0, 600.0  # mm
READINGS = np.array([11.3, 11.1, 11.4, 10.9, 11.2, 11.3])  # mm, made up for this example

with pm.Model(coords={"spot": range(len(READINGS))}) as model:
    site = pm.Normal("site", np.log(0.08), 0.5)
    rate = pm.LogNormal("rate", site, 0.25, dims="spot")  # mm a year
    strength = pm.LogNormal("strength", np.log(480), 0.05)  # MPa
    pressure = pm.Gumbel("pressure", 7.0, 0.35)  # MPa

    def capacity(year):
        return 2 * strength * pt.min(WALL - rate * year) / DIAMETER

    pm.Normal("reading", WALL - rate * 15, 0.15, dims="spot")
    pmr.LimitState("burst", pressure >= capacity(30))
    pm.Deterministic("capacity at test", capacity(15))

before = pm.sample_rare(model=model, random_seed=1)

with pm.observe(model, {"reading": READINGS}) as inspected:
    pm.Potential("passed test", pt.where(inspected["capacity at test"] > 16.0, 0.0, -np.inf))
    after = pm.sample_rare(random_seed=1)

print(f"Before the inspection\n{pmr.estimate(before)}\n\nAfter it\n{pmr.estimate(after)}")
