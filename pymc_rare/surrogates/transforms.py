"""Smooth maps of a black box's inputs and outputs, with parameters that the likelihood chooses.

Engineering responses are often products and ratios, which are nearly linear between logarithms, or else sums, which are
linear as they stand. These families hold both.
"""

from dataclasses import dataclass

import numpy as np

from pymc_rare.arrays import Array
from pymc_rare.tags import saved

#: An input with no more values than this in the reference sample is discrete.
FEW_VALUES = 12


@saved("input_map")
@dataclass(frozen=True)
class InputMap:
    """Standardises each input. A positive one first takes a Box-Cox power: 1 leaves it linear, and 0 is its log."""

    centre: Array
    scale: Array
    positive: Array  #: The columns that take a power.
    floor: Array  #: For those, the value over the centre below which the map goes on as a straight line.

    @classmethod
    def of(cls, reference: Array) -> "InputMap":
        """Fit the map to a sample that spans the inputs that matter."""
        values = 1 + (np.diff(np.sort(reference, axis=0), axis=0) > 0).sum(axis=0)
        centre, scale, lowest = np.median(reference, axis=0), reference.std(axis=0), reference.min(axis=0)
        scale = np.where(values > FEW_VALUES, scale, np.ptp(reference, axis=0) / 2)
        positive = np.flatnonzero((lowest > 0) & (values > FEW_VALUES))
        scale[positive] = np.log(reference[:, positive]).std(axis=0)
        scale = np.where(scale > 0, scale, np.abs(centre) + (centre == 0))
        return cls(centre, scale, positive, lowest[positive] / centre[positive] / 8)

    def __call__(self, x: Array, powers: Array | float = 0.0) -> Array:
        t = x - self.centre
        if len(self.positive):
            ratio, power = (
                x[:, self.positive] / self.centre[self.positive],
                np.where(np.abs(powers) < 1e-9, 1e-9, powers),
            )
            curved = np.expm1(power * np.log(np.maximum(ratio, self.floor))) / power
            t[:, self.positive] = curved + np.minimum(ratio - self.floor, 0) * self.floor ** (power - 1)
        return t / self.scale


@saved("output_map")
@dataclass(frozen=True)
class OutputMap:
    """Johnson's asinh((y - origin) / width). It is linear for a large width, and a shifted log for a small one."""

    origin: Array
    width: Array

    def __call__(self, y: Array) -> Array:
        return np.arcsinh((y - self.origin) / self.width)

    def inverse(self, latent: Array) -> Array:
        return self.origin + self.width * np.sinh(np.clip(latent, -50, 50))
