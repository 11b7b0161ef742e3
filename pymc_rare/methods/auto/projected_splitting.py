"""Splitting with the directions of the known modes projected out, so that it can only find others.

The limit state is evaluated at u - H Hᵀ u, for an orthonormal basis H of the design points' normals. Scaled-sigma
sampling seldom meets a mode that needs many things to go wrong at once. Splitting does, unless a simpler mode leads it
away.
"""

from dataclasses import dataclass, field

import numpy as np

from pymc_rare.arrays import Array
from pymc_rare.problem.target import Context, Target
from pymc_rare.smc.splitting import Splitting
from pymc_rare.tags import saved


@dataclass(frozen=True)
class _ProjectedTarget(Target):
    held: Array = field(default_factory=lambda: np.zeros((0, 0)))

    def unwhiten(self, v: Array) -> Array:
        return v - 0.99 * v @ self.held @ self.held.T  # A model may be undefined at exactly zero.


@saved("projected_splitting")
@dataclass(frozen=True, kw_only=True)
class ProjectedSplitting(Splitting):
    """For models without data. It gives failures, and no estimate."""

    held: Array  #: Orthonormal, a column per direction.

    def status(self) -> tuple[str, float]:
        return "other modes", np.nan

    def target(self, context: Context) -> Target:
        return _ProjectedTarget(context, scaling=self.scaling, held=self.held)

    def outcome(self) -> None:
        return None

    @property
    def failures(self) -> Array:
        """The failed particles. They are not projected, so a few may not fail as they stand."""
        return np.zeros((0, len(self.held))) if self.seeds is None else self.seeds.u[self.seeds.margin <= 0]
