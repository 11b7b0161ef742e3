"""Tilt a posterior towards the parameters under which failure is likely: umbrella sampling (Torrie and Valleau, 1977).

Let r be the normal score, under the posterior, of a conditional score (``conditional_scores.py``), rising towards
failure. The tilt exp(λ r - λ² / 2) then moves r from 0 to about λ,
whatever the score's units and tails. Where there are several ways of failing, a window is a mixture of such tilts.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from pymc_rare.arrays import Array, log_sum, normal_score
from pymc_rare.tags import saved

#: A sample reaches as far into a tail as it has this many draws beyond.
BEYOND = 10
#: The distance in r over which a tail's slope is measured, to extrapolate it.
SPAN = 1.2
KNOTS = 16


class Quantiles:
    """A score against its normal score r, from weighted draws."""

    def __init__(self, score: Array, weight: Array) -> None:
        order = np.argsort(-score)
        self.score, weight = score[order], weight[order]
        self.r = normal_score(np.cumsum(weight) - weight / 2, np.cumsum(weight[::-1])[::-1] - weight / 2)
        self.reach = float(self.r[-min(BEYOND, len(score) // 4)])
        self._ends = np.interp(self.reach - SPAN * np.arange(3), self.r, self.score)

    def at(self, r: Array) -> Array:
        """Return the score at these normal scores, continued in a straight line past the sample's reach."""
        last, before, _ = self._ends
        return np.where(
            r > self.reach, last - (r - self.reach) * (before - last) / SPAN, np.interp(r, self.r, self.score)
        )

    def normal_score(self, score: Array) -> Array:
        """Return the normal scores of these values, taking the middle of any that tie."""
        ends = (np.searchsorted(-self.score, -score, side) for side in ("left", "right"))  # type: ignore[call-overload]
        return (self.r[np.minimum(next(ends), len(self.r) - 1)] + self.r[np.maximum(next(ends) - 1, 0)]) / 2

    @property
    def distance(self) -> float:
        """The normal score at which the score falls to 0. A tail that steepens is taken to go on doing so."""
        last, before, first = self._ends
        if last <= 0:
            return float(self.r[np.argmax(self.score <= 0)])
        if before <= last:
            return np.inf
        growth = float(np.clip((before - last) / max(first - before, 1e-300), 1 + 1e-6, 20))
        return self.reach + SPAN * float(np.log1p(last / (before - last) * (1 - 1 / growth)) / np.log(growth))


@saved("tilt")
@dataclass(frozen=True)
class Tilt:
    """A mixture of tilts. Each is linear between the knots of its score and flat outside them, and so is bounded."""

    scores: Array  #: Which conditional scores it reads.
    shift: Array  #: The λ of each.
    knots: Array  #: A rising row of each score's values...
    heights: Array  #: ...and its log tilt there.

    @classmethod
    def of(cls, scores: Array, quantiles: list[Quantiles], shift: Array, share: Array, overshoot: float) -> Self:
        """Make the mixture with these shares, in which each tilt levels off ``overshoot`` beyond its shift."""
        r = np.linspace(shift + overshoot, -3, KNOTS, axis=1)
        knots = np.array([own.at(row) for own, row in zip(quantiles, r, strict=True)])
        heights = np.log(share / share.sum())[:, None] + shift[:, None] * (r - shift[:, None] / 2)
        for own, height in zip(knots, heights, strict=True):  # Tied knots get one height.
            _, tie = np.unique(own, return_inverse=True)
            height[:] = (np.bincount(tie, height) / np.bincount(tie))[tie]
        return cls(scores, shift, knots, heights)

    def parts(self, scores: Array) -> Array:
        """Return the log tilt of each part, a column each, given all conditional scores."""
        tables = zip(self.scores, self.knots, self.heights, strict=True)
        return np.column_stack([np.interp(scores[:, k], knots, heights) for k, knots, heights in tables])

    def __call__(self, scores: Array) -> Array:
        return log_sum(self.parts(scores))

    def chosen_parts(self, scores: Array, rng: np.random.Generator) -> Array:
        """Draw the part that each draw came from."""
        return (special.softmax(self.parts(scores), axis=1).cumsum(axis=1)[:, :-1] < rng.random((len(scores), 1))).sum(
            1
        )

    def with_slope(self, score: Array, part: Array) -> tuple[Array, Array]:
        """Return each draw's own part at its own score, with the derivative in that score."""
        knots, heights, rows = self.knots[part], self.heights[part], np.arange(len(part))
        within = np.clip(score, knots[:, 0], knots[:, -1])
        left = np.minimum((knots <= within[:, None]).sum(axis=1) - 1, KNOTS - 2)
        width = knots[rows, left + 1] - knots[rows, left]
        slope = (heights[rows, left + 1] - heights[rows, left]) / np.where(width > 0, width, np.inf)
        return heights[rows, left] + slope * (within - knots[rows, left]), np.where(within == score, slope, 0.0)
