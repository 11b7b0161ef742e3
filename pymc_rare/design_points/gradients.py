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
        return self.target.evaluate(v, np.zeros(len(v), int), np.zeros(len(v))).margin
