"""Finite differences whose step suits the noise of the function, which a solver's tolerance or rounding gives it.

The noise is the scatter of a few close values about a cubic (after Moré and Wild, 2011). As a distance ε in standard
normal space, it makes a forward difference wrong by about ε / h, and curvature makes it wrong by about h / 4. So the
best step is 2 √ε. Where that would still be poor, differences are central.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_rare.arrays import Array
from pymc_rare.engine.blocks import block_size
from pymc_rare.tags import saved

#: From points, a row each, to the gaps of all conditions there.
Gaps = Callable[[Array], Array]

#: The places along a line at which the noise is measured.
_PLACES = 0.02 * np.array([-4, -2.9, -2.1, -0.9, 0.2, 1.1, 1.9, 3.2, 4])
SHORTEST_STEP, LONGEST_STEP = 1e-5, 0.7
#: Above this noise, differences are central.
NOISY = 3e-4


@saved("differences")
@dataclass(frozen=True)
class Differences:
    step: float
    noise: float  #: The standard deviation of a gap, over the length of its gradient.

    @classmethod
    def measured(cls, gaps: Gaps, dim: int, step: float | None, rng: np.random.Generator) -> Self:
        """Measure the noise a little off the origin, which is often on a kink. Choose a step unless one is given."""
        direction = rng.choice([-1.0, 1.0], dim) * rng.uniform(0.5, 1.5, dim)
        points = 0.3 * rng.standard_normal(dim) + _PLACES[:, None] * direction / np.linalg.norm(direction)
        values = gaps(points)
        values = values[:, np.isfinite(values).all(axis=0)]
        powers = np.vander(_PLACES, 4, increasing=True)
        fitted = np.linalg.pinv(powers) @ (values - values[0])
        scatter = np.sqrt(((values - values[0] - powers @ fitted) ** 2).sum(axis=0) / (len(_PLACES) - 4))
        # The gradient's length: from the slope along the line, or as if failure lay five standard deviations away.
        length = np.maximum(np.abs(np.polyfit(_PLACES, values, 1)[0]), np.abs(values[0]) / 5)
        noise = float(np.max(scatter[length > 0] / length[length > 0], initial=0))
        best = 2 * noise ** (1 / 3) if noise > NOISY else 2 * noise**0.5
        return cls(step or float(np.clip(best, SHORTEST_STEP, LONGEST_STEP)), noise)

    def angle(self, dim: int) -> float:
        """Return the error that the noise gives the direction of a gradient."""
        return float(self.noise / self.step * np.sqrt(dim / 2 if self.noise > NOISY else 2 * dim))

    def jacobian(self, gaps: Gaps, point: Array, here: Array) -> Array:
        """Return the gradient of each gap, a row each, given their values at the point."""
        sides = []
        for step in (self.step, -self.step) if self.noise > NOISY else (self.step,):
            parts = []
            for columns in np.array_split(np.arange(len(point)), -(-len(point) // block_size(len(point)))):
                moved = np.tile(point, (len(columns), 1))
                moved[np.arange(len(columns)), columns] += step
                parts.append((gaps(moved) - here) / step)
            sides.append(np.concatenate(parts).T)
        return np.mean(sides, axis=0)
