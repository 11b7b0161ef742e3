"""The regions of a posterior's separate modes."""

from dataclasses import dataclass

import numpy as np

from pymc_rare.arrays import Array, half_square
from pymc_rare.tags import saved


@saved("minor_mode")
@dataclass(frozen=True)
class MinorMode:
    """A mode that holds too little of the posterior for tempering to keep it."""

    draws: Array  #: Of the informed columns, within this mode.
    whitener: Array  #: The matrix that makes them uncorrelated, with unit variance.
    mass: float = 0.0  #: Its probability over that of the main region...
    cov2: float = 0.0  #: ...and the cov² of that ratio.

    def reaches(self, x: Array) -> Array:
        """Tell which points lie within the spread of its draws."""
        return half_square((x - self.draws.mean(axis=0)) @ self.whitener) <= x.shape[1] + 12

    def holds(self, x: Array, others: Array) -> Array:
        """Tell which points are nearer to its centre than to any of some points in the rest of the posterior."""
        centre = self.draws.mean(axis=0)
        x, others = (x - centre) @ self.whitener, (others - centre) @ self.whitener
        return (x @ others.T < half_square(others)).all(axis=1)


@saved("posterior_regions")
@dataclass(frozen=True)
class Regions:
    """A partition of the informed columns. Region 0 is the main one, and region i that of minor mode i - 1."""

    main: Array  #: A few draws of the main region.
    minor: tuple[MinorMode, ...]

    def of(self, x: Array) -> Array:
        """Return the region of each point."""
        region = np.zeros(len(x), int)
        for i, mode in enumerate(self.minor):
            others = [self.main, *(other.draws.mean(axis=0)[None] for other in self.minor if other is not mode)]
            region[mode.holds(x, np.concatenate(others))] = i + 1
        return region

    @property
    def chances(self) -> Array:
        """The posterior probability of each region."""
        masses = np.array([1.0, *(mode.mass for mode in self.minor)])
        return masses / masses.sum()
