"""Adaptive conditional sampling (Papaioannou et al., 2015; Chan, 2024, section 4.3.1).

This is the limiting Gaussian sampler with a spread per component, sᵢ = min(1, λ σᵢ). Here σᵢ follows that
component's standard deviation among the level's seeds, and λ is tuned to accept 44% of the moves. Unlike the paper,
σᵢ stays 1 unless the seeds are clearly narrower in that component than in the others.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymc_rare.arrays import effective_size
from pymc_rare.kernels.limiting_gaussian import LimitingGaussianKernel
from pymc_rare.problem.population import Population
from pymc_rare.problem.target import Target
from pymc_rare.tags import saved

#: Each component's log variance is raised by at least this, since a step as narrow as the seeds narrows them further.
SLACK = 3.2


@saved("acs_kernel")
@dataclass(frozen=True)
class ACSKernel(LimitingGaussianKernel):
    """aCS with a step per component."""

    largest_scale = 10.0

    def fitted(self, target: Target, seeds: Population, threshold: float) -> Self:
        if not self.tune or len(seeds) < 8:
            return self
        kernel = super().fitted(target, seeds, threshold)
        u = seeds.u if kernel.seed_whitening is None else kernel.seed_whitening.whiten(seeds.u)
        u = u if self.columns is None else u[:, self.columns]
        mean = u.mean(axis=0)
        variance = np.maximum(np.einsum("ij,ij->j", u, u) / len(u) - mean**2, 1e-12 * mean**2 + 1e-300)
        # Relatives resemble each other, so a small spread may be chance, and would then keep itself small.
        # Only what stands out from the noise among this many components counts.
        families = max(effective_size(np.bincount(seeds.root - seeds.root.min())), len(seeds) / 10, 2)
        noise = np.sqrt(2 / families * 2 * np.log(1 + len(mean)))
        log_variance = np.minimum(np.log(variance), 0)
        log_variance -= np.sort(log_variance)[len(mean) // 2] if len(mean) >= 8 else log_variance.max()
        spread = np.exp(np.minimum(log_variance + max(noise, SLACK), 0) / 2)
        return replace(kernel, spread=spread)
