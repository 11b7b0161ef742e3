"""The failures of an intersection, such as a parallel system or a path that stays in a band, as a polytope.

With its conditions linearised, the failure domain is A u <= b. Expectation propagation (Cunningham, Hennig and
Lacoste-Julien, 2011) replaces each condition by a Gaussian factor exp(-τ z² / 2 + ν z) in z = a · u, and tunes it until
the whole has the mean and variance in z that it would have with the true condition. That makes no calls. The
conditions are then linearised again at the mean, unless it has not moved.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import linalg, special

from pymc_rare.arrays import Array
from pymc_rare.design_points.gradients import jacobian
from pymc_rare.design_points.hlrf import LONGEST_STEP
from pymc_rare.engine.task import Task
from pymc_rare.problem.target import Context, Target
from pymc_rare.problem.whitening import Whitening
from pymc_rare.tags import saved

#: How often the conditions are linearised at most, and the move of the mean that counts as none.
MOST_STEPS, TOLERANCE = 4, 0.2
#: The sweeps of expectation propagation, and how far each moves the factors.
SWEEPS, DAMPING = 60, 0.4
#: The most conditions, and the most directions that they may span.
MOST_CONDITIONS, MOST_RANK = 2000, 300


@saved("polytope")
@dataclass(frozen=True)
class Polytope:
    """The standard normal given ``normals @ z <= limits``, with a Gaussian factor in place of each condition."""

    basis: Array  #: Orthonormal directions that span the normals. z holds the coordinates along them.
    normals: Array  #: Unit vectors, each with as few leading coordinates as pivoted QR leaves it.
    limits: Array
    precisions: Array  #: τ
    shifts: Array  #: ν

    @classmethod
    def of(cls, normals: Array, limits: Array) -> Self:
        """Tune the factors of these conditions."""
        basis, triangle, _ = linalg.qr(normals.T, mode="economic", pivoting=True)
        basis = basis[:, np.abs(triangle.diagonal()) > 1e-6]
        found = cls(basis, normals @ basis, limits, *np.zeros((2, len(limits))))
        for _ in range(SWEEPS):
            found = found._swept()
        return found

    def moments(self) -> tuple[Array, Array]:
        """Return the mean and the covariance of z."""
        covariance = np.linalg.inv(np.eye(self.basis.shape[1]) + (self.normals.T * self.precisions) @ self.normals)
        return covariance @ (self.shifts @ self.normals), covariance

    def _swept(self) -> Self:
        mean, covariance = self.moments()
        variance = np.einsum("ij,ij->i", self.normals @ covariance, self.normals)
        # The law along each normal without its own factor, and its moments once the true condition is imposed instead.
        cavity = 1 / np.maximum(1 / variance - self.precisions, 1e-3)
        centre = cavity * (self.normals @ mean / variance - self.shifts)
        edge = np.clip((self.limits - centre) / np.sqrt(cavity), -30, 30)
        hazard = np.exp(-(edge**2) / 2 - special.log_ndtr(edge)) / np.sqrt(2 * np.pi)
        new_mean, new_variance = centre - np.sqrt(cavity) * hazard, cavity * (1 - hazard * (edge + hazard))
        precisions, shifts = np.clip(1 / new_variance - 1 / cavity, 0, 1e10), new_mean / new_variance - centre / cavity
        return replace(
            self,
            precisions=self.precisions + DAMPING * (precisions - self.precisions),
            shifts=self.shifts + DAMPING * (shifts - self.shifts),
        )


@saved("intersection_search")
@dataclass(frozen=True, kw_only=True)
class IntersectionSearch(Task):
    """A stage is one linearisation."""

    columns: Array  #: The continuous ones. The others stay at 0.
    whitening: Whitening | None = None
    polytope: Polytope | None = None
    steps: int = 0

    def status(self) -> tuple[str, float]:
        return "design points", np.nan

    def advance(self, context: Context) -> Self:
        target, point = Target(context, self.whitening, margin_only=True), np.zeros(context.problem.dim)
        count = context.problem.union_size(of_failure=False)
        if target.room <= len(self.columns) or count > MOST_CONDITIONS or min(count, len(self.columns)) > MOST_RANK:
            return replace(self, done=True)
        if self.polytope is not None:
            point[self.columns] = self.polytope.basis @ self.polytope.moments()[0]
        gaps, slopes = jacobian(target, point, self.columns, of_failure=False)
        with np.errstate(all="ignore"):
            length = np.linalg.norm(slopes, axis=1)
            usable = np.isfinite(gaps / length) & np.isfinite(length)
        if not usable.any():
            return replace(self, done=True)
        # Failure needs every gap of the negation to be positive.
        normals = -slopes[usable] / length[usable, None]
        limits = normals @ point[self.columns] + np.maximum(gaps[usable] / length[usable], -2 * LONGEST_STEP)
        with np.errstate(all="ignore"):
            polytope = Polytope.of(normals, limits)
            mean = polytope.basis @ polytope.moments()[0]
        if not np.abs(mean).max() < 40:  # The linearised conditions contradict each other.
            return replace(self, done=True)
        done = np.linalg.norm(mean - point[self.columns]) < TOLERANCE or self.steps + 1 >= MOST_STEPS
        return replace(self, polytope=polytope, steps=self.steps + 1, done=bool(done))
