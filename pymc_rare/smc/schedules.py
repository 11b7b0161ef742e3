"""How a splitting method picks its thresholds and the size of each level."""

from dataclasses import dataclass

import numpy as np

from pymc_rare.arrays import Array
from pymc_rare.kernels.base import Kernel
from pymc_rare.tags import saved


@saved("adaptive_schedule")
@dataclass(frozen=True)
class Adaptive:
    """Thresholds at a quantile of each level, with more effort where values tie (Chan, 2024, section 4.4)."""

    p0: float
    tol: float
    reuse_seeds: bool = True  #: Whether a seed counts as the first state of its own chain.
    given: tuple[float, ...] = ()  #: Thresholds to use instead of quantiles, ending in 0.
    expected: float = 0.0  #: A rough probability, if known; levels then shrink to fit the budget.
    thrifty: bool = False  #: Whether levels shrink as the budget does, when their number is not known.
    floor: float = 1e-300  #: Give up below this probability.
    effort: float = np.inf  #: Give up when a level has grown by this factor.

    def fewest_seeds(self, size: int) -> int:
        return max(1, round(self.tol * self.p0 * size))

    def wants_more(self, passed: int, count: int, planned: int) -> bool:
        return passed < self.fewest_seeds(planned) and count < self.effort * planned

    def threshold(self, score: Array, level: int) -> float:
        """Pick the next threshold from a level's scores."""
        if self.given:
            return self.given[level]
        rank = min(max(1, round(self.p0 * len(score))), len(score) - 1)
        value = np.partition(score, rank)[rank]
        # Cutting just under the first particle that is dropped, not at the last one kept, removes the bias
        # of an adaptive level (Bréhier et al., 2016). Tied particles stay only if too few would be left.
        under = np.count_nonzero(score < value)
        with_ties = under < min(rank, self.fewest_seeds(len(score))) and value < score.max()
        return max(0.0, float(value if with_ties else np.nextafter(value, -np.inf)))

    def level_size(self, size: int, mass: float, room: int) -> int:
        if not self.expected:
            return int(min(size, max(30, room / 12))) if self.thrifty else size
        left = max(1.0, np.log(self.expected / mass) / np.log(self.p0) + 0.5)
        return int(min(size, max(20, room / ((1 - self.p0) * left + 0.25))))


@saved("fixed_schedule")
@dataclass(frozen=True)
class Fixed:
    """Thresholds, splitting factors and kernels that were settled beforehand, which makes splitting unbiased."""

    thresholds: tuple[float, ...] = (0.0,)
    factors: tuple[float, ...] = ()
    kernels: tuple[Kernel, ...] = ()
    first_share: float = 1.0  #: The share of roots that should pass the first threshold.

    def threshold(self, score: Array, level: int) -> float:
        return self.thresholds[level]
