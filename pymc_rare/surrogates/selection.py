"""Choose the particles at which to call the true model: to begin, to learn, and to explore."""

from collections.abc import Sequence

import numpy as np
from scipy import spatial, stats

from pymc_rare.arrays import Array, resample
from pymc_rare.problem.base import Problem
from pymc_rare.problem.whitening import Whitening

#: The first design is uniform within this many standard deviations.
DESIGN_REACH = 3.0
#: The most candidates whose correlations are computed.
COMPARED = 400
#: Exploring looks for ways of failing that hold at least this share of the estimate.
UNEXPLORED = 0.02
#: A half-space at the distance β from the origin holds about a tenth of the points whose spread is β over this.
SPREAD_RATIO = 1.25


def _placed(v: Array, problem: Problem, whitening: Whitening | None, rng: np.random.Generator) -> Array:
    """Centre standard points on the posterior, and give each a few discrete states at random, however rare."""
    if whitening is not None:
        v[:, whitening.columns] = whitening.mean + v[:, whitening.columns] @ whitening.factor.T
    if len(marginals := problem.marginals):
        possible = marginals.probabilities > 0
        states = (rng.random((len(v), *possible.shape)) * possible).argmax(axis=2)
        is_redrawn = rng.random(states.shape) < min(0.7, 2 / len(marginals))
        v[:, marginals.columns] = np.where(is_redrawn, marginals.latents(states, rng), v[:, marginals.columns])
    return v


def design(size: int, problem: Problem, whitening: Whitening | None, rng: np.random.Generator) -> Array:
    """Return the centre and a widened Latin hypercube."""
    cells = rng.permuted(np.tile(np.arange(size - 1), (problem.dim, 1)), axis=1).T
    v = DESIGN_REACH * (2 * (cells + rng.random(cells.shape)) / max(size - 1, 1) - 1)
    return _placed(np.concatenate([np.zeros((1, problem.dim)), v]), problem, whitening, rng)


def far_points(
    size: int, probability: float, problem: Problem, whitening: Whitening | None, rng: np.random.Generator
) -> Array:
    """Return points in all directions, far enough out to meet any half-space whose probability matters.

    No coordinate goes further than could matter by itself, since a simulator is the more likely to break there.
    """
    v, beta = rng.standard_normal((size, problem.dim)), stats.norm.isf(UNEXPLORED * probability)
    outer = max(stats.chi.isf(UNEXPLORED * probability, problem.dim), beta / SPREAD_RATIO * np.sqrt(problem.dim))
    v *= (outer * rng.random(size) ** (1 / max(problem.dim, 2)) / np.linalg.norm(v, axis=1))[:, None]
    return _placed(np.clip(v, -beta - 0.5, beta + 0.5), problem, whitening, rng)


def farthest(points: Sequence[Array], known: Sequence[Array], count: int) -> Array:
    """Pick rows in turn that lie farthest from all that is known, summed over the uses of black boxes."""
    gaps = [
        spatial.distance.cdist(own, theirs, "sqeuclidean").min(axis=1)
        for own, theirs in zip(points, known, strict=True)
    ]
    picked: list[int] = []
    for _ in range(min(count, len(points[0]))):
        picked.append(int(np.nan_to_num(sum(gaps)).argmax()))
        gaps = [
            np.minimum(gap, ((own - own[picked[-1]]) ** 2).sum(axis=1)) for gap, own in zip(gaps, points, strict=True)
        ]
    return np.unique(np.array(picked, int))


def shortlist(mass: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return some rows in proportion to their mass, and how much of it each stands for."""
    rows, counts = np.unique(resample(mass, COMPARED, rng), return_counts=True)
    return rows, counts / COMPARED


def most_informative(correlations: list[Array], share: Array, count: int) -> Array:
    """Pick rows in turn that remove the most variance from all rows, weighted by their shares.

    A process's variance after a call does not depend on the call's result, so a whole batch can be chosen at once.
    """
    picked: list[int] = []
    for _ in range(min(count, len(share))):
        gain = np.sum([share @ c**2 / np.maximum(c.diagonal(), 1e-3) for c in correlations], axis=0)
        gain[picked] = -np.inf
        picked.append(best := int(gain.argmax()))
        correlations = [np.clip(c - np.outer(c[best], c[best]) / max(c[best, best], 1e-3), -1, 1) for c in correlations]
    return np.array(picked, int)
