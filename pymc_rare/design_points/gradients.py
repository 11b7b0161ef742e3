"""Gradients of the limit state in standard normal space."""

from dataclasses import dataclass

import numpy as np

from pymc_rare.arrays import Array
from pymc_rare.engine.blocks import block_size
from pymc_rare.problem.target import Target


@dataclass(frozen=True)
class Gradients:
    """Gradients of the margin in some columns: PyTensor's where it has them, and otherwise differences."""

    target: Target
    columns: Array
    step: float

    @property
    def cost(self) -> int:
        """The calls that a value with its gradient takes."""
        return 3 if self.target.problem.differentiable else len(self.columns) + 1

    def __call__(self, v: Array, branch: Array | None = None) -> tuple[Array, Array]:
        """Return the margin at each particle, or the gap of its given branch, with its gradient."""
        target = self.target
        if target.problem.differentiable:
            value, slope = target.gradient(v, branch)
            return value, slope[:, self.columns]
        values = []
        for row, point in enumerate(v):  # Each is a batch of its own, a row per column.
            batch = np.tile(point, (len(self.columns) + 1, 1))
            batch[np.arange(1, len(batch)), self.columns] += self.step
            blocks = np.array_split(batch, -(-len(batch) // block_size(len(point))))
            values.append(np.concatenate([self.value(b, None if branch is None else branch[row]) for b in blocks]))
        table = np.reshape(values, (len(v), len(self.columns) + 1))
        with np.errstate(invalid="ignore"):
            return table[:, 0], (table[:, 1:] - table[:, :1]) / self.step

    def value(self, v: Array, branch: int | None = None) -> Array:
        """Return the margin, or one branch's gap, without a gradient."""
        if branch is not None:
            return self.target.gaps(v)[:, branch]
        return self.target.evaluate_where_defined(v).margin


def jacobian(target: Target, point: Array, columns: Array, of_failure: bool) -> tuple[Array, Array]:
    """Return all gaps of a union at one point, and their slopes by differences. That takes a call per column."""
    v, step = np.tile(point, (len(columns) + 1, 1)), 0.01
    v[np.arange(1, len(v)), columns] += step
    gaps = target.union_gaps(v, of_failure)
    with np.errstate(invalid="ignore"):
        return gaps[0], (gaps[1:] - gaps[0]).T / step


def regression(target: Target, columns: Array, size: int) -> tuple[Array, Array]:
    """Return what ``jacobian`` does at the origin, but by least squares on draws of the prior."""
    v = np.zeros((size, target.problem.dim))
    v[:, columns] = target.rng.standard_normal((size, len(columns)))
    gaps = target.union_gaps(v)
    with np.errstate(invalid="ignore", over="ignore"):
        fitted = np.linalg.pinv(np.column_stack([np.ones(size), v[:, columns]])) @ gaps
    return fitted[0], fitted[1:].T * (np.ptp(gaps, axis=0) > 0)[:, None]
