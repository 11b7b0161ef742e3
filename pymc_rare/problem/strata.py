"""The joint states of a model's few scalar discrete variables, such as a load case or a rare regime."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from pymc_rare.arrays import Array, normal_between
from pymc_rare.problem.marginals import CategoricalMarginals
from pymc_rare.tags import saved


@saved("stratum")
@dataclass(frozen=True)
class Stratum:
    """One joint state of some discrete variables."""

    columns: Array
    latents: Array  #: Values of their latent normals that give this state.
    probability: float

    def imposed(self, u: Array) -> Array:
        """Return these particles, moved into this state."""
        u = u.copy()
        u[:, self.columns] = self.latents
        return u


def strata(marginals: CategoricalMarginals, most: int) -> tuple[Stratum, ...]:
    """Return the possible joint states of these variables, rarest first; none if there are more than ``most``."""
    chances, edges, rows = marginals.probabilities, marginals.edges, np.arange(len(marginals))
    if not 1 < math.prod((chances > 0).sum(axis=1).tolist()) <= most:
        return ()
    found = (
        Stratum(
            marginals.columns,
            normal_between(np.zeros(len(rows)), edges[rows, states], edges[rows, states + 1]),
            float(chances[rows, states].prod()),
        )
        for states in map(np.array, itertools.product(*map(np.flatnonzero, chances > 0)))
    )
    return tuple(sorted(found, key=lambda stratum: stratum.probability))
