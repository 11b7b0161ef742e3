"""aCS for a problem over posterior draws, whose last column picks the draw.

The margin is rough along that column, however short the step. If every proposal changed it, too few would be accepted,
and tuning would shrink the step of all columns to nothing. So most proposals keep their draw.
"""

from dataclasses import dataclass

import numpy as np

from pymc_rare.arrays import Array
from pymc_rare.kernels.acs import ACSKernel
from pymc_rare.tags import saved

#: The share of proposals that move to another draw.
CHANGING = 0.3


@saved("draw_holding_kernel")
@dataclass(frozen=True)
class DrawHoldingKernel(ACSKernel):
    """The columns are proposed independently, so leaving one out keeps the move reversible."""

    def propose(self, u: Array, rng: np.random.Generator) -> Array:
        proposal = super().propose(u, rng)
        proposal[:, -1] = np.where(rng.random(len(u)) < CHANGING, proposal[:, -1], u[:, -1])
        return proposal
