"""Modified Metropolis (Au and Beck, 2001; Au and Patelli, 2016, algorithm I).

Each component takes a uniform step of its own, and keeps it with probability min(1, φ(uᵢ') / φ(uᵢ)). Only then is
the whole point tested against the threshold, so the acceptance rate does not fall with the dimension.
"""

from dataclasses import dataclass

import numpy as np

from pymc_rare.arrays import Array
from pymc_rare.kernels.base import StepSizeKernel
from pymc_rare.tags import saved


@saved("modified_metropolis_kernel")
@dataclass(frozen=True)
class ModifiedMetropolisKernel(StepSizeKernel):
    """A component's step is at most ``scale * spread`` long."""

    scale: float = 1.0
    spread: Array | float = 1.0

    largest_scale = 3.0

    def propose(self, u: Array, rng: np.random.Generator) -> Array:
        step = rng.random(u.shape)
        step -= 0.5
        step *= 2 * self.scale * self.spread
        step *= step * (u + 0.5 * step) < rng.standard_exponential(u.shape)
        return np.add(step, u, out=step)

    def changes(self, u: Array, proposal: Array) -> Array:
        return (u != proposal).any(axis=1)
