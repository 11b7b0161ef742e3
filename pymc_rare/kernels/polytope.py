"""Exact Hamiltonian moves between flat walls (Pakman and Paninski, 2014), which are learnt from gradients.

A margin that is a maximum of linear functions, as when many conditions must hold at once, makes each level a polytope.
One gradient gives one wall exactly (Kelley, 1960), and the particles at hand show for free whether it is one. Between
walls a standard normal particle with a standard normal velocity v follows u cos t + v sin t, and at a wall it is
reflected. That keeps the normal law within the polytope, so the one call at the end only guards against unknown walls.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_rare.arrays import Array
from pymc_rare.kernels.proposals import Proposal
from pymc_rare.problem.population import Population
from pymc_rare.problem.target import Target
from pymc_rare.tags import saved

#: Gradients are taken this many at a time, and at no more than this share of a level's particles.
GRADIENT_BATCH, GRADIENT_SHARE = 8, 0.1
#: The most numbers in all walls together, and the most reflections in one move.
MOST_NUMBERS, MOST_REFLECTIONS = 50_000, 60
#: A wall matches a margin within this share of the margins' standard deviation.
TOLERANCE = 1e-3


@saved("polytope_proposal")
@dataclass(frozen=True)
class WithinPolytope(Proposal):
    """Travels for the time ``spread`` π / 2 within ``slopes @ u + offsets <= edges``."""

    slopes: Array
    offsets: Array
    edges: Array

    acceptance = 0.6

    @classmethod
    def fit(cls, target: Target, level: Population, threshold: float, last: Proposal | None) -> Self | None:
        """Add walls at particles whose margin no wall explains, for as long as they explain other particles too."""
        passing = level.score <= threshold
        if target.whitening or passing.all() or not passing.any() or not target.problem.differentiable:
            return None
        margin, rows = np.unique(level.margin, return_index=True)
        u, score, tolerance = level.u[rows], level.score[rows], TOLERANCE * margin.std()
        slopes, offsets = (last.slopes, last.offsets) if isinstance(last, WithinPolytope) else (u[:0], margin[:0])
        unexplained = margin > (u @ slopes.T + offsets).max(axis=1, initial=-np.inf) + tolerance
        for _ in range(int(GRADIENT_SHARE * len(level) / GRADIENT_BATCH)):
            rows = np.flatnonzero(unexplained)[:GRADIENT_BATCH]
            if not 0 < 3 * len(rows) <= target.context.room / 10 or slopes.size > MOST_NUMBERS:
                break
            value, slope = target.gradient(u[rows], None)
            slope = np.where(np.isfinite(slope), slope, 0.0)
            offset = value - np.einsum("ij,ij->i", slope, u[rows])
            excess = u @ slope.T + offset - margin[:, None]
            matches = np.abs(excess) <= tolerance
            repeated = np.tril(matches[rows], -1).any(axis=1)
            walls = (excess.max(axis=0) <= tolerance) & (matches.sum(axis=0) > 1) & slope.any(axis=1) & ~repeated
            if not walls.any():
                break
            slopes, offsets = np.vstack([slopes, slope[walls]]), np.append(offsets, offset[walls])
            unexplained &= ~matches[:, walls].any(axis=1)
            unexplained[rows] = False
        if len(offsets) < 2:
            return None
        edge = max(level.margin[passing].max(), level.margin[~passing].min())
        units = _units(u @ slopes.T + offsets, score)
        return cls(slopes, offsets, np.where(units > 0, threshold * units, edge))

    def propose(
        self, u: Array, score: Array, threshold: float, spread: float, rng: np.random.Generator
    ) -> tuple[Array, Array | float]:
        lengths = np.linalg.norm(self.slopes, axis=1)
        normals, limits = self.slopes / lengths[:, None], (self.edges - self.offsets) / lengths
        proposal, ratio = u.copy(), np.full(len(u), -np.inf)
        rows = np.flatnonzero((u @ normals.T <= limits).all(axis=1))
        x, left = u[rows], np.full(len(rows), spread * np.pi / 2)
        velocity = rng.standard_normal(x.shape)
        for _ in range(MOST_REFLECTIONS + 1):
            if not len(rows):
                break
            wall, time = _next_wall(x @ normals.T, velocity @ normals.T, limits)
            done = time >= left
            time = np.minimum(time, left)
            cos, sin = np.cos(time)[:, None], np.sin(time)[:, None]
            x, velocity = cos * x + sin * velocity, cos * velocity - sin * x
            velocity -= 2 * np.einsum("ij,ij->i", velocity, normals[wall])[:, None] * normals[wall]
            proposal[rows[done]], ratio[rows[done]] = x[done], 0.0
            rows, x, velocity, left = rows[~done], x[~done], velocity[~done], (left - time)[~done]
        return proposal, ratio


def _units(heights: Array, score: Array) -> Array:
    """Return what the score divides each wall by, as it does the branches of an event; 0 where that is not known.

    The ratio of a wall's height to the score is largest, and always the same, where that wall sets the score.
    """
    ratio = heights[score > 1e-100] / score[score > 1e-100, None]
    units = ratio.max(axis=0, initial=0.0)
    return np.where(np.isclose(ratio, units, rtol=1e-6, atol=0).sum(axis=0) > 1, units, 0.0)


def _next_wall(height: Array, speed: Array, limits: Array) -> tuple[Array, Array]:
    """Return which wall each particle meets first, and when: height cos t + speed sin t = limit, in cot(t / 2)."""
    gap = np.maximum(limits - height, 1e-9)
    discriminant = speed * speed - gap * (limits + height)
    cotangent = (speed + np.sqrt(np.abs(discriminant))) * (discriminant > 0) / gap
    wall = cotangent.argmax(axis=1)
    return wall, 2 * np.arctan2(1, cotangent[np.arange(len(wall)), wall])
