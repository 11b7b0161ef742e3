"""The exceedance curve P(margin <= t): the summed weights of all particles whose margin is at most t.

Its error at each t comes from lineages, as in ``uncertainty.py``.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_rare.arrays import Array
from pymc_rare.tags import saved

POINTS_PER_DECADE, MOST_POINTS = 8, 160
#: Roots are folded into this many independent groups for the curve's error band.
GROUPS = 128


@saved("exceedance_curve")
@dataclass
class ExceedanceCurve:
    """Probabilities at rising thresholds, each with its cov² and 1 / ESS."""

    threshold: Array
    probability: Array
    cov2: Array
    inverse_ess: Array

    @classmethod
    def of(cls, margin: Array, weight: Array, root: Array, start: Array | int) -> "ExceedanceCurve":
        """Build the curve of weighted particles, given the roots' starting shares or their number."""
        order = np.argsort(margin)
        margin, weight, group = margin[order], weight[order], root[order] % GROUPS
        padded = np.zeros(len(weight) + 1)
        total = np.cumsum(weight, out=padded[1:])
        del order
        grid = margin[np.minimum(np.searchsorted(total, _levels(total)), len(margin) - 1)]
        grid = np.unique(np.append(grid[np.isfinite(grid)], 0.0))
        ends, starts = np.searchsorted(margin, grid, "right"), np.searchsorted(margin, grid, "left")
        # A point just under each value that carries real mass keeps the steps of a discrete margin sharp.
        atoms = (ends - starts > 20) & (padded[starts] < 0.9 * padded[ends])
        grid = np.unique(np.append(grid, np.nextafter(grid[atoms], -np.inf)))
        ends = np.searchsorted(margin, grid, "right")
        cell = np.repeat(np.arange(len(grid)) * GROUPS, np.diff(ends, prepend=0))
        cell += group[: len(cell)]
        shares = (
            np.bincount(cell, weight[: len(cell)], len(grid) * GROUPS).astype(float, copy=False).reshape(-1, GROUPS)
        )
        probability = padded[ends]
        np.cumsum(shares, axis=0, out=shares)
        shares /= np.where(probability > 0, probability, 1)[:, None]
        if isinstance(start, int):
            base = (start // GROUPS + (np.arange(GROUPS) < start % GROUPS)) / start
        else:
            base = np.bincount(np.arange(len(start)) % GROUPS, start, GROUPS)
        inverse_ess = np.einsum("ij,ij->i", shares, shares)
        shares -= base
        return cls(grid, probability, np.einsum("ij,ij->i", shares, shares), inverse_ess)

    def at(self, threshold: Array) -> "ExceedanceCurve":
        """Interpolate, on the log scale of probability."""
        right = np.minimum(np.searchsorted(self.threshold, threshold), len(self.threshold) - 1)
        left = np.maximum(right - 1, 0)
        span = self.threshold[right] - self.threshold[left]
        part = np.clip(threshold - self.threshold[left], 0, span) / np.where(span > 0, span, 1)
        probability = self.probability[left] ** (1 - part) * self.probability[right] ** part
        rest = (x[left] * (1 - part) + x[right] * part for x in (self.cov2, self.inverse_ess))
        return ExceedanceCurve(threshold, np.where(threshold < self.threshold[0], 0.0, probability), *rest)

    def __getitem__(self, rows: Array | slice) -> "ExceedanceCurve":
        return ExceedanceCurve(*(column[rows] for column in vars(self).values()))

    @staticmethod
    def spliced(near: "ExceedanceCurve | None", far: "ExceedanceCurve | None") -> "ExceedanceCurve | None":
        """Join an importance-sampling curve ``near``, up from 0 until its cov exceeds 0.1, to a pilot's ``far``."""
        if near is None or far is None:
            return near
        weak = near.threshold[(near.threshold > 0) & (near.cov2 > 0.1**2)]
        near = near[near.threshold < weak.min(initial=np.inf)]
        far = far[(far.threshold > near.threshold[-1]) & (far.probability >= near.probability[-1])]
        return ExceedanceCurve(*map(np.append, vars(near).values(), vars(far).values()))

    @staticmethod
    def pool(curves: Sequence["ExceedanceCurve"], weights: Array) -> "ExceedanceCurve":
        """Average independent curves with weights that sum to one."""
        grid = np.unique(np.concatenate([curve.threshold for curve in curves]))
        parts = [curve.at(grid) for curve in curves]
        shares = weights[:, None] * np.array([part.probability for part in parts])
        probability = shares.sum(axis=0)
        shares /= np.where(probability > 0, probability, 1)
        cov2 = (shares**2 * [part.cov2 for part in parts]).sum(axis=0)
        inverse_ess = (shares**2 * [part.inverse_ess for part in parts]).sum(axis=0)
        keep = (grid == 0) | (len(grid) <= MOST_POINTS) | (not probability.any())
        if not keep.all():
            keep[np.minimum(np.searchsorted(probability, _levels(probability)), len(grid) - 1)] = True
            steps = np.flatnonzero(grid[:-1] == np.nextafter(grid[1:], -np.inf))
            steps = steps[probability[steps] < 0.9 * probability[steps + 1]]
            keep[steps] = keep[steps + 1] = True
        return ExceedanceCurve(grid, probability, cov2, inverse_ess)[keep]


def _levels(total: Array) -> Array:
    """Return the probabilities at which to tabulate a curve: log-spaced over its range, and more near its top."""
    first = total[np.argmax(total > 0)] or 1.0
    last = total[-1] or 1.0
    count = int(min(MOST_POINTS - 10, 2 + POINTS_PER_DECADE * (np.log10(last) - np.log10(first))))
    return np.append(np.geomspace(first, last, count), np.linspace(0.5, 0.98, 8) * last)
