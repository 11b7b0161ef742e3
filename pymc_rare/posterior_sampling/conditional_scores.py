"""Conditional scores: how near an event is to failure as a function of the informed columns, with the noise held fixed.

The first has typical noise, and is the least of the branches' scores on a common scale. There a branch is 1
at its median and 0 at failure, and in between is about linear in its normal score, so no branch is favoured for its
units or its light tail. Each further conditional score is one branch's, with the noise of one failure.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from pymc_rare.arrays import Array
from pymc_rare.posterior_sampling.tilts import SPAN
from pymc_rare.problem.target import Context
from pymc_rare.tags import saved


def branch_scores(context: Context, x: Array, noise: Array) -> Array:
    """Return the score of every branch at these draws and this noise. An undefined one counts as far from failure."""
    scores, calls = context.problem.branch_scores(context.problem.joined(x, noise), context.ledger.cache)
    context.ledger.charge(len(x), calls)
    return np.clip(np.where(np.isnan(scores), np.inf, scores), -1e100, 1e100)


@saved("conditional_scores")
@dataclass(frozen=True)
class ConditionalScores:
    """Each costs one call a draw."""

    noise: Array  #: For each score, a row of the columns that data do not inform...
    branch: Array  #: ...and its branch, or -1 for the least of them all.
    unit: Array  #: For each branch, the score that becomes 1...
    bend: Array  #: ...and by how much its tail steepens on the way to 0.

    @classmethod
    def first(cls, scores: Array, noise: Array) -> Self:
        """Return the first score, given every branch's at draws of the posterior and this noise."""
        middle, low, lowest = np.quantile(scores, special.ndtr(-SPAN * np.arange(3)), axis=0)
        unit = np.maximum(middle, middle - low)
        steepening = np.clip((low - lowest) / np.maximum(middle - low, 1e-200) - 1, 0, 20) * (middle > low)
        bend = np.clip(steepening * unit / np.maximum(middle - low, 1e-200), 1e-6, 1e12)
        return cls(noise[None], np.array([-1]), np.where(unit > 0, unit, 1.0), bend)

    def __len__(self) -> int:
        return len(self.branch)

    def of(self, noise: Array, branch: Array) -> Self:
        """Return other scores of the same event."""
        return replace(self, noise=noise, branch=branch)

    def joined(self, other: Self) -> Self:
        return self.of(np.concatenate([self.noise, other.noise]), np.append(self.branch, other.branch))

    def scaled(self, scores: Array) -> tuple[Array, Array]:
        """Put the branches' scores on the common scale, and return the derivatives of that too."""
        gone, whole = self.bend * (1 - scores / self.unit), np.log1p(self.bend)
        ahead = np.maximum(gone, 0)
        return 1 - (np.log1p(ahead) + np.minimum(gone, 0)) / whole, self.bend / self.unit / whole / (1 + ahead)

    def __call__(self, context: Context, x: Array) -> Array:
        """Return all scores at these draws, a column each."""
        found = np.empty((len(x), len(self)))
        for i, (noise, branch) in enumerate(zip(self.noise, self.branch, strict=True)):
            scores = branch_scores(context, x, noise)
            found[:, i] = scores[:, branch] if branch >= 0 else self.scaled(scores)[0].min(axis=1)
        return found

    def gradient(self, context: Context, x: Array, which: Array) -> tuple[Array, Array]:
        """Return one score for each draw, with its gradient. That takes three calls, or four to pick a branch."""
        problem, branch, noise = context.problem, self.branch[which], self.noise[which]
        least = np.flatnonzero(branch < 0)
        branch[least] = 0
        if len(least) and len(self.unit) > 1:
            branch[least] = self.scaled(branch_scores(context, x[least], noise[least]))[0].argmin(axis=1)
        score, slope = problem.branch_score_gradient(problem.joined(x, noise), branch)
        context.ledger.charge(len(x), 3 * len(x))
        score, slope = np.clip(np.where(np.isnan(score), np.inf, score), -1e100, 1e100), slope[:, problem.informed]
        score[least], factor = replace(self, unit=self.unit[branch[least]], bend=self.bend[branch[least]]).scaled(
            score[least]
        )
        slope[least] *= factor[:, None]
        return score, np.where(np.isfinite(slope), slope, 0.0)
