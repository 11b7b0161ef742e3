"""A set of evaluated particles."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_rare.arrays import Array
from pymc_rare.tags import saved


@saved("population")
@dataclass
class Population:
    """Particles with everything that is known about them, a row each."""

    u: Array  #: Standard normals, in whitened coordinates if the task has those.
    score: Array
    margin: Array
    log_weight: Array  #: From the data.
    kept: Array  #: Results of costly functions.
    root: Array  #: The independent draw from which each descends.

    def __len__(self) -> int:
        return len(self.score)

    def __getitem__(self, rows: Array | slice) -> "Population":
        return Population(*(column[rows] for column in vars(self).values()))

    def __setitem__(self, rows: Array | slice, other: "Population") -> None:
        for column, new in zip(vars(self).values(), vars(other).values(), strict=True):
            column[rows] = new

    def copy(self) -> "Population":
        return Population(*(column.copy() for column in vars(self).values()))

    @staticmethod
    def join(parts: Sequence["Population"]) -> "Population":
        if len(parts) == 1:
            return parts[0]
        return Population(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))
