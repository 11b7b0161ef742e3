"""A design point for every branch of a union.

One Jacobian at the origin linearises all branches at once, which for a linear branch is already exact. It takes a call
per column by differences, whatever the number of branches. A sample of the branches then shows whether they are linear.
If not, all take HL-RF steps, the likeliest first, as far as the budget goes. Without gradients they keep their
directions, and take secant steps along them. Gaps that are flat between jumps are linearised by regression instead.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymc_rare.arrays import Array
from pymc_rare.design_points.gradients import jacobian, regression
from pymc_rare.design_points.hlrf import LONGEST_STEP
from pymc_rare.engine.blocks import block_size
from pymc_rare.engine.task import Task
from pymc_rare.problem.target import Context, Target
from pymc_rare.problem.whitening import Whitening
from pymc_rare.tags import saved

#: The length of a step that counts as converged.
TOLERANCE = 0.2
#: How many branches show whether all are linear, and the most steps that a branch takes.
SAMPLED, MOST_STEPS = 16, 15
#: No first guess lies further out than this, since a branch with a heavy tail is far nearer than it looks.
FARTHEST = 9.0
#: Draws of the prior per column, for a regression.
REGRESSION_DRAWS = 8
#: The most numbers in the Jacobian.
MOST_NUMBERS = 30_000_000


@saved("branch_design_points")
@dataclass(frozen=True, kw_only=True)
class BranchDesignPoints(Task):
    """The first stage linearises, and each later one takes a step for some branches."""

    columns: Array  #: The continuous ones. The others stay at 0.
    whitening: Whitening | None = None
    branch: Array | None = None  #: Those that depend on the columns.
    normals: Array | None = None  #: Unit vectors into each one's failure domain.
    beta: Array | None = None  #: The distance along them.
    last: Array | None = None  #: Each one's last distance, its gap there, and its steps so far or -1 once converged.
    steps: int = 0
    stepwise: bool = False  #: Whether the gaps are flat between jumps, as counts are, so that gradients say nothing.

    def status(self) -> tuple[str, float]:
        return "design points", np.nan

    def advance(self, context: Context) -> Self:
        target = Target(context, self.whitening, margin_only=True)
        if self.normals is None or self.beta is None or self.last is None:
            return self._linearised(target)
        rows = np.flatnonzero(self.last[2] >= 0)
        if self.steps:
            rows = rows[np.argsort(self.beta[rows])]
        else:
            rows = np.union1d(rows[self.beta[rows].argmin()], context.rng.permutation(rows)[:SAMPLED])
        rows = rows[: min(target.room // (3 if context.problem.differentiable else 1), block_size(context.problem.dim))]
        if not len(rows):
            return replace(self, done=True)
        state = self._stepped(target, rows)
        assert state.last is not None
        are_linear = not self.steps and (state.last[2, rows] < 0).all()
        return replace(state, done=bool(are_linear or state.steps > MOST_STEPS or (state.last[2] < 0).all()))

    def points(self, dim: int, rows: Array | slice = slice(None)) -> Array:
        """Return the design points as whole particles."""
        assert self.normals is not None and self.beta is not None
        v = np.zeros((len(self.beta[rows]), dim))
        v[:, self.columns] = self.beta[rows, None] * self.normals[rows]
        return v

    def _linearised(self, target: Target) -> Self:
        problem, count = target.problem, len(self.columns)
        by_gradients = problem.differentiable and 3 * problem.union_size() < count + 1
        cost = 3 * problem.union_size() if by_gradients else count + 1
        if cost > target.room or count * problem.union_size() > MOST_NUMBERS:
            return replace(self, done=True)
        if by_gradients:
            origins = np.zeros((problem.union_size(), problem.dim))
            gap, slopes = target.gradient(origins, np.arange(problem.union_size()), of_union=True)
            slopes = slopes[:, self.columns]
        else:
            gap, slopes = jacobian(target, np.zeros(problem.dim), self.columns, of_failure=True)
        stepwise = (slopes == 0).all(axis=1).mean() > 0.5 and (size := REGRESSION_DRAWS * count + 50) < target.room / 2
        if stepwise:
            gap, slopes = regression(target, self.columns, size)
        with np.errstate(all="ignore"):
            length = np.linalg.norm(slopes, axis=1)
            branch = np.flatnonzero(np.isfinite(gap / length) & np.isfinite(length))
        if not len(branch):
            return replace(self, done=True)
        gap, length, zeros = gap[branch], length[branch], np.zeros(len(branch))
        beta = np.clip(gap / length, -FARTHEST, FARTHEST)
        normals = -slopes[branch] / length[:, None]
        return replace(
            self, branch=branch, normals=normals, beta=beta, last=np.array([zeros, gap, zeros]), stepwise=bool(stepwise)
        )

    def _stepped(self, target: Target, rows: Array) -> Self:
        assert self.branch is not None and self.normals is not None and self.beta is not None and self.last is not None
        v, old, normal = self.points(target.problem.dim, rows), self.beta[rows], self.normals[rows]
        with np.errstate(all="ignore"):
            if target.problem.differentiable and not self.stepwise:
                gap, slopes = target.gradient(v, self.branch[rows], of_union=True)
                length = np.linalg.norm(slopes[:, self.columns], axis=1)
                normal = -slopes[:, self.columns] / length[:, None]
            else:
                gap = target.union_gaps(v)[np.arange(len(rows)), self.branch[rows]]
                length = (self.last[1, rows] - gap) / (old - self.last[0, rows])
            beta = (normal * v[:, self.columns]).sum(axis=1) + np.clip(gap / length, -LONGEST_STEP, LONGEST_STEP)
            usable = np.isfinite(beta) & (length > 0)
            if self.steps > 2:  # A branch that has not converged by now is curved, and full steps would swing.
                middle = (beta[:, None] * normal + v[:, self.columns]) / 2
                beta = np.linalg.norm(middle, axis=1) * np.sign(beta)
                normal = middle / beta[:, None]
            moved = np.linalg.norm(beta[:, None] * normal - v[:, self.columns], axis=1)
        normals, betas, last = self.normals.copy(), self.beta.copy(), self.last.copy()
        normals[rows[usable]], betas[rows[usable]] = normal[usable], beta[usable]
        # One that was put at the limit of first guesses, and goes on outwards, is too far away to matter.
        finished = ~usable | (moved < TOLERANCE) | (old >= FARTHEST) & (beta > old)
        last[:, rows] = old, gap, np.where(finished, -1, last[2, rows] + 1)
        return replace(self, normals=normals, beta=betas, last=last, steps=self.steps + 1)
