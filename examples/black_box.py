"""A simulator that PyMC cannot see into: the peak sway of a yielding frame under a blast pulse."""

import numpy as np
import pymc as pm

import pymc_rare as pmr


@pmr.blackbox(batched=True)
def peak_sway(mass, stiffness, yield_force, force, duration, steps=400, dt=0.002):
    """Step an elastic-plastic oscillator through time. Without batched=True it would get one case a call."""
    x, v, spring, peak = (np.zeros_like(mass) for _ in range(4))
    for step in range(steps):
        pulse = force * np.maximum(1 - step * dt / duration, 0)
        v += dt * (pulse - spring) / mass
        x += dt * v
        spring = np.clip(spring + stiffness * dt * v, -yield_force, yield_force)
        peak = np.maximum(peak, x)
    return peak


with pm.Model():
    sway = peak_sway(
        pm.Normal("mass", 1.0, 0.05),  # t
        pm.LogNormal("stiffness", np.log(150), 0.1),  # kN/m
        pm.LogNormal("yield_force", np.log(9), 0.1),  # kN
        pm.Gumbel("force", 6, 0.8),  # kN
        pm.Uniform("duration", 0.1, 0.3),  # s
    )
    idata = pm.sample_rare(pm.Deterministic("sway", sway) >= 0.25, max_calls=20_000, random_seed=1)

print(pmr.estimate(idata))
print(f"Force given failure: {float(idata.posterior['force'].mean()):.1f} kN on average, against 6.5 kN")
