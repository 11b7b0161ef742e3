"""Search for a mode of the posterior that tempering lost.

A mode that holds a thousandth of the posterior has about one particle, and soon none, yet a rare failure may come
almost wholly from it. This is multi-start random search on the log posterior, log w(u) - |u|² / 2, with step sizes
that grow on success (Rechenberg, 1973). Starts are never resampled, so those near a minor mode stay there. A local
maximum is a separate mode if the density dips on the straight line from it to a nearby posterior draw. The check is
this project's own.
"""

import numpy as np

from pymc_rare.arrays import Array, half_square
from pymc_rare.problem.base import Problem

STARTS, STEPS = 128, 60
#: Up to FINALISTS starts that seem to be in another mode get three more searches of FINAL_STEPS steps. One has
#: converged if its log density rises by less than CONVERGED in the last search.
FINALISTS, FINAL_STEPS, CONVERGED = 8, 100, 0.2
#: A mode is separate if the log density dips by DIP on the line to a posterior draw. The draw is the nearest one after
#: skipping the nearest share VISITED of the draws.
DIP, VISITED = 4, 0.03
#: Random search makes no headway in more columns than this.
MOST_COLUMNS = 30


class _LogPosterior:
    """The log posterior over the informed columns, beside the draws that tempering gave."""

    def __init__(self, problem: Problem, draws: Array, rng: np.random.Generator) -> None:
        self.problem, self.draws, self.rng = problem, draws, rng
        self.centred = draws - draws.mean(axis=0)

    def log_density(self, x: Array) -> Array:
        u = np.zeros((len(x), self.problem.dim))
        u[:, self.problem.informed] = x
        return self.problem.log_weight(u, {}) - half_square(x)

    def ascend(self, x: Array, steps: int) -> tuple[Array, Array]:
        """Take those random steps that raise the density: in one column, in any direction, or along a draw."""
        x, log_density, sizes = x.copy(), self.log_density(x), np.full((3, len(x)), 0.1)
        for step in range(steps):
            kind, move = step % 3, self.rng.standard_normal(x.shape)
            if kind == 0:
                move *= self.rng.integers(x.shape[1], size=(len(x), 1)) == np.arange(x.shape[1])
            elif kind == 2:
                move = 10 * self.centred[self.rng.integers(len(self.draws), size=len(x))]
            new = np.clip(x + sizes[kind, :, None] * move, -12, 12)
            up = (reached := self.log_density(new)) > log_density
            x[up], log_density[up] = new[up], reached[up]
            sizes[kind] = np.minimum(sizes[kind] * np.where(up, 2, 0.7), 0.5 if kind < 2 else 10)
        return x, log_density

    def separated(self, x: Array, log_density: Array, least: float) -> Array:
        """Return the points of log density above ``least`` that a dip parts from the draws, highest first."""
        rows = np.argsort(-log_density)[: (log_density > least).sum()]
        if not len(rows):
            return x[rows]
        x, scale = x[rows], np.maximum(self.centred.std(axis=0), 1e-12)
        distance = half_square(self.draws / scale) - (x / scale) @ (self.draws / scale).T
        near = self.draws[np.argsort(distance, axis=1)[:, int(VISITED * len(self.draws))]]
        line = x + np.linspace(0, 1, 9)[:, None, None] * (near - x)
        along = self.log_density(line.reshape(-1, x.shape[1])).reshape(len(line), -1)
        return x[along.min(axis=0) < np.minimum(along[0], along[-1]) - DIP]


def lost_mode(problem: Problem, draws: Array, probability: float) -> tuple[Array, float] | None:
    """Return the peak of a mode that the posterior draws hardly visit, and its density over the draws' highest.

    Return None if no such mode has a density ratio above 1% of the failure ``probability``.
    """
    if draws.shape[1] > MOST_COLUMNS:
        return None
    rng = np.random.default_rng(0)
    posterior = _LogPosterior(problem, draws, rng)
    top = posterior.log_density(draws[:: 1 + len(draws) // 200]).max()
    least = top + np.log(0.01 * probability)
    x, log_density = posterior.ascend(
        rng.standard_normal((STARTS, draws.shape[1])) * rng.uniform(1, 3, (STARTS, 1)), STEPS
    )
    if not len(x := posterior.separated(x, log_density, least - 20)[:FINALISTS]):
        return None
    x, before = posterior.ascend(posterior.ascend(x, FINAL_STEPS)[0], FINAL_STEPS)
    x, log_density = posterior.ascend(x, FINAL_STEPS)
    if not len(x := posterior.separated(x, np.where(log_density < before + CONVERGED, log_density, -np.inf), least)):
        return None
    u = np.zeros(problem.dim)
    u[problem.informed] = x[0]
    return u, float(np.exp(min(posterior.log_density(x[:1])[0] - top, 0)))
