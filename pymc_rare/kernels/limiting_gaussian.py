"""The limiting Gaussian sampler (Au and Patelli, 2016, algorithm II).

It proposes u' = √(1 - s²) u + s ε, for standard normal ε. That keeps the standard normal law whatever the spread s,
so the acceptance rate does not fall with the dimension. Elsewhere it is called preconditioned Crank-Nicolson (pCN).
"""

from dataclasses import dataclass

import numpy as np

from pymc_rare.arrays import Array
from pymc_rare.kernels.base import StepSizeKernel, limiting_gaussian_proposal
from pymc_rare.tags import saved


@saved("limiting_gaussian_kernel")
@dataclass(frozen=True)
class LimitingGaussianKernel(StepSizeKernel):
    """Redraws every component with the standard deviation ``scale * spread`` around its shrunken value."""

    spread: Array | float = 1.0

    def propose(self, u: Array, rng: np.random.Generator) -> Array:
        return limiting_gaussian_proposal(u, np.minimum(1.0, self.scale * self.spread), rng)
