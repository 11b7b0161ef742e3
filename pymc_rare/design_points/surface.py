"""Check, without gradients, that the event is what the half-space at each design point takes it to be."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymc_rare.arrays import Array
from pymc_rare.engine.task import Task
from pymc_rare.problem.target import Context, Target
from pymc_rare.tags import saved


@saved("surface_check")
@dataclass(frozen=True, kw_only=True)
class SurfaceCheck(Task):
    """One stage, with three calls for each point, along its normal."""

    points: Array
    normals: Array
    distance: float  #: How far from a point the event must have changed.
    #: For each point: whether the event holds just before it, just beyond it, and beyond most of its probability.
    fails: Array | None = None

    def advance(self, context: Context) -> Self:
        target, beta = Target(context, margin_only=True), (self.points * self.normals).sum(axis=1)
        if target.room < 3 * len(beta):
            return replace(self, done=True)
        near = np.full(len(beta), self.distance)
        shifts = np.column_stack([-near, near, near + 2 / np.maximum(beta, 1.5)])
        u = self.points[:, None] + shifts[..., None] * self.normals[:, None]
        margin = target.evaluate_where_defined(u.reshape(-1, u.shape[-1])).margin.reshape(-1, 3)
        return replace(self, fails=(margin <= 0) | np.isnan(margin) & [False, False, True], done=True)
