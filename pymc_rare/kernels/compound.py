"""Several kernels in turn, each on its own columns."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymc_rare.kernels.base import Kernel
from pymc_rare.problem.population import Population
from pymc_rare.problem.target import Target
from pymc_rare.tags import saved


@saved("compound_kernel")
@dataclass(frozen=True)
class CompoundKernel(Kernel):
    """Each kernel keeps the level's law, so their sequence does. The acceptance rate is their mean."""

    kernels: tuple[Kernel, ...]

    @property
    def on_states(self) -> bool:
        return any(kernel.on_states for kernel in self.kernels)

    def fitted(self, target: Target, seeds: Population, threshold: float) -> Self:
        return replace(self, kernels=tuple(kernel.fitted(target, seeds, threshold) for kernel in self.kernels))

    def step(
        self, target: Target, particles: Population, threshold: float, gain: float
    ) -> tuple[Population, float, Self]:
        rates, kernels = [], []
        for kernel in self.kernels:
            particles, rate, kernel = kernel.step(target, particles, threshold, gain)
            rates.append(rate)
            kernels.append(kernel)
        return particles, float(np.mean(rates)), replace(self, kernels=tuple(kernels))
