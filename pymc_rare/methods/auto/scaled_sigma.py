"""Scaled-sigma sampling (Sun et al., 2015): look for ways of failing without following the margin.

A mode whose margin is large until just before it fails is lost by every method that descends the margin. Under a normal
law with the standard deviation s, though, a mode at the distance β has the probability Φ(-β / s), in any dimension.
With s near β each one fails often. Here the failures only point to their modes, and give no estimate.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from pymc_rare.arrays import Array
from pymc_rare.engine.task import Estimator
from pymc_rare.problem.target import Context, Target
from pymc_rare.problem.whitening import Whitening
from pymc_rare.tags import saved

#: The standard deviation s, as a share of the reliability index.
SIGMA_PER_BETA = 0.8
#: No column goes further out than where their tails on one side together hold this share of the probability.
TRUNCATED_SHARE = 0.05


@saved("scaled_sigma_sampling")
@dataclass(frozen=True, kw_only=True)
class ScaledSigmaSampling(Estimator):
    """A stage is one batch. Columns that are not named stay as they are in the prior."""

    columns: Array
    probability: float  #: Of the event, roughly.
    whitening: Whitening | None = None
    reductions: int = 0  #: How often the standard deviation was lowered.
    draws: int = 0  #: At the present one.
    failures: Array | None = None
    collective: tuple[Array, ...] = ()  #: A few failures of each kind that ``_collective`` looks for.

    def status(self) -> tuple[str, float]:
        return "other modes", np.nan

    def _collective(self, target: Target) -> tuple[Array, ...]:
        """Return failures in which all columns act together, which wide independent draws seldom do.

        They may all vary too little, or all be high, or all be low. Of each kind, those nearest the prior are kept.
        """
        count = min(self.size // 30, target.room // 3)
        shrinking, shifts = np.geomspace(0.8, 0.01, count)[:, None], np.linspace(0.5, 3, count)[:, None]
        v = target.rng.standard_normal((3, count, target.problem.dim))
        for table, sd, mean in zip(v, (shrinking, 0.5, 0.5), (0, shifts, -shifts), strict=True):
            table[:, self.columns] = mean + sd * table[:, self.columns]
        failed = target.evaluate_where_defined(v.reshape(-1, target.problem.dim)).margin.reshape(3, count) <= 0
        return tuple(table[rows][:3] for table, rows in zip(v, failed, strict=True))

    def advance(self, context: Context) -> Self:
        target = Target(context, self.whitening, margin_only=True)
        beta, most = -special.ndtri(self.probability * np.array([1, TRUNCATED_SHARE / len(self.columns)]))
        size = min(self.size - self.draws if self.draws else max(10, self.size // 12), target.room)
        # Discrete states start wider still, at nearly even odds, and are the first to be narrowed.
        discrete = np.isin(self.columns, context.problem.marginals.columns)
        sigma = 1 + (SIGMA_PER_BETA * beta - 1) / 2 ** max(self.reductions - int(discrete.any()), 0)
        sigma = sigma * np.where(discrete & (self.reductions == 0), 5, 1)
        v = context.rng.standard_normal((size, context.problem.dim))
        bound = most - 0.3 * context.rng.random((size, len(self.columns)))  # Ties would blur the gradient of a maximum.
        v[:, self.columns] = np.clip(sigma * v[:, self.columns], -bound, bound)
        margin = target.evaluate_where_defined(v).margin
        failed = margin <= 0
        if size and np.isnan(margin).all():
            return replace(self, reductions=self.reductions + 1, done=self.draws > 0 or self.reductions >= 6)
        if self.failures is not None:
            failures = np.concatenate([self.failures, v[failed]])
            return replace(
                self, failures=failures, collective=self._collective(target), draws=self.draws + size, done=True
            )
        if failed.sum() > size / 2 and self.reductions < 6:  # Each fails in many ways at once, which hides them all.
            return replace(self, reductions=self.reductions + 1)
        return replace(self, failures=v[failed], draws=size, done=not size)
