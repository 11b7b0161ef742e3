"""Look for a mode of the posterior that tempering lost.

A mode that holds a thousandth of the posterior has about one particle, and soon none, yet a rare failure may come
almost wholly from it. Climbers that are never weighted or replaced find it. They use the likelihood alone.
"""

import numpy as np

from pymc_rare.arrays import Array, half_square
from pymc_rare.problem.base import Problem

CLIMBERS, STEPS = 128, 60
#: The climbers that seem to be on another hill go on, and are at its top if they then gain less than this, in nats.
FINALISTS, FINAL_STEPS, SETTLED = 8, 100, 0.2
#: A hill is another if a valley this deep parts it from all but this share of the particles.
VALLEY, VISITED = 4, 0.03
#: Random steps cannot climb in more columns than this.
MOST_COLUMNS = 30


class _Landscape:
    def __init__(self, problem: Problem, known: Array, rng: np.random.Generator) -> None:
        self.problem, self.known, self.rng = problem, known, rng
        self.centred = known - known.mean(axis=0)

    def height(self, x: Array) -> Array:
        u = np.zeros((len(x), self.problem.dim))
        u[:, self.problem.informed] = x
        return self.problem.log_weight(u, {}) - half_square(x)

    def climb(self, x: Array, steps: int) -> tuple[Array, Array]:
        """Take the steps that lead up: in one column, in any direction, and along the posterior's own ridges."""
        x, height, sizes = x.copy(), self.height(x), np.full((3, len(x)), 0.1)
        for step in range(steps):
            kind, move = step % 3, self.rng.standard_normal(x.shape)
            if kind == 0:
                move *= self.rng.integers(x.shape[1], size=(len(x), 1)) == np.arange(x.shape[1])
            elif kind == 2:
                move = 10 * self.centred[self.rng.integers(len(self.known), size=len(x))]
            new = np.clip(x + sizes[kind, :, None] * move, -12, 12)
            up = (reached := self.height(new)) > height
            x[up], height[up] = new[up], reached[up]
            sizes[kind] = np.minimum(sizes[kind] * np.where(up, 2, 0.7), 0.5 if kind < 2 else 10)
        return x, height

    def apart(self, x: Array, height: Array, least: float) -> Array:
        """Return the points above a height that a valley parts from the particles, highest first."""
        rows = np.argsort(-height)[: (height > least).sum()]
        if not len(rows):
            return x[rows]
        x, scale = x[rows], np.maximum(self.centred.std(axis=0), 1e-12)
        distance = half_square(self.known / scale) - (x / scale) @ (self.known / scale).T
        near = self.known[np.argsort(distance, axis=1)[:, int(VISITED * len(self.known))]]
        line = x + np.linspace(0, 1, 9)[:, None, None] * (near - x)
        along = self.height(line.reshape(-1, x.shape[1])).reshape(len(line), -1)
        return x[along.min(axis=0) < np.minimum(along[0], along[-1]) - VALLEY]


def lost_summit(problem: Problem, known: Array, probability: float) -> tuple[Array, float] | None:
    """Return the top of a mode that these posterior draws hardly visit, with its density over the highest.

    It is None if there is no such mode that could matter beside this probability.
    """
    if known.shape[1] > MOST_COLUMNS:
        return None
    rng = np.random.default_rng(0)
    land = _Landscape(problem, known, rng)
    top = land.height(known[:: 1 + len(known) // 200]).max()
    least = top + np.log(0.01 * probability)
    x, height = land.climb(rng.standard_normal((CLIMBERS, known.shape[1])) * rng.uniform(1, 3, (CLIMBERS, 1)), STEPS)
    if not len(x := land.apart(x, height, least - 20)[:FINALISTS]):
        return None
    x, before = land.climb(land.climb(x, FINAL_STEPS)[0], FINAL_STEPS)
    x, height = land.climb(x, FINAL_STEPS)
    if not len(x := land.apart(x, np.where(height < before + SETTLED, height, -np.inf), least)):
        return None
    u = np.zeros(problem.dim)
    u[problem.informed] = x[0]
    return u, float(np.exp(min(land.height(x[:1])[0] - top, 0)))
