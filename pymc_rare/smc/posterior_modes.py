"""Search for modes of the posterior that tempering lost, and weigh them.

A mode that holds a thousandth of the posterior has about one particle, and soon none, yet a rare failure may come
almost wholly from it. This is multi-start random search on the log posterior, log w(u) - |u|² / 2, with step sizes
that grow on success (Rechenberg, 1973). Starts are never resampled, so those near a minor mode stay there. A local
maximum is a separate mode if the density dips on the straight line from it to a nearby posterior draw. The check is
this project's own. A mode's probability comes from importance sampling, in coordinates whitened by its own draws.
"""

from dataclasses import replace

import numpy as np

from pymc_rare.arrays import Array, half_square, log_sum
from pymc_rare.problem.base import Problem
from pymc_rare.problem.modes import MinorMode, Regions
from pymc_rare.problem.whitening import Whitening

STARTS, STEPS = 128, 60
#: Up to FINALISTS starts that seem to be in another mode get three more searches of FINAL_STEPS steps. One has
#: converged if its log density rises by less than CONVERGED in the last search.
FINALISTS, FINAL_STEPS, CONVERGED = 8, 100, 0.2
#: A mode is separate if the log density dips by DIP on the line to a posterior draw. The draw is the nearest one after
#: skipping the nearest share VISITED of the draws.
DIP, VISITED = 4, 0.03
#: Random search makes no headway in more columns than this.
MOST_COLUMNS = 30
#: The most modes that are kept, and the lowest height of one, over the main mode's.
MOST_MODES, LOWEST = 4, 1e-25
#: The chains that sample a mode, the draws that weigh it, and the draws that mark out the main region.
CHAINS, WEIGHING, MAIN_POINTS = 400, 40_000, 48


class _LogPosterior:
    """The log posterior over the informed columns, beside the draws that tempering gave."""

    def __init__(self, problem: Problem, draws: Array, rng: np.random.Generator) -> None:
        self.problem, self.draws, self.rng = problem, draws, rng
        self.centred = draws - draws.mean(axis=0)

    def log_density(self, x: Array) -> Array:
        return self.problem.informed_weight(x, {}) - half_square(x)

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

    def sampled_around(self, peak: Array) -> Array:
        """Return draws of a mode, by chains that step along each other's differences (ter Braak, 2006)."""
        x, size = peak + 1e-5 * self.rng.standard_normal((CHAINS, len(peak))), 1.0
        x = np.where((self.log_density(x) > self.log_density(peak[None]) - DIP)[:, None], x, peak)
        log_density = self.log_density(x)
        for _ in range(100 + 25 * len(peak)):
            new = x + size * (self.rng.permutation(x) - self.rng.permutation(x))
            up = log_density - self.rng.standard_exponential(CHAINS) < (reached := self.log_density(new))
            x[up], log_density[up], size = new[up], reached[up], min(size * np.exp(up.mean() - 0.3), 2.0)
        return x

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


def _peaks(posterior: _LogPosterior, lowest: float) -> Array:
    """Return peaks that the draws hardly visit, highest first, down to ``lowest`` times the draws' highest density."""
    draws, rng = posterior.draws, posterior.rng
    least = posterior.log_density(draws[:: 1 + len(draws) // 200]).max() + np.log(lowest)
    x, log_density = posterior.ascend(
        rng.standard_normal((STARTS, draws.shape[1])) * rng.uniform(1, 3, (STARTS, 1)), STEPS
    )
    if not len(x := posterior.separated(x, log_density, least - 20)):
        return x
    # Many starts may have found the same mode, so the finalists are spread over the ranks.
    x = x[np.unique(np.geomspace(1, len(x), FINALISTS).round().astype(int)) - 1]
    x, before = posterior.ascend(posterior.ascend(x, FINAL_STEPS)[0], FINAL_STEPS)
    x, log_density = posterior.ascend(x, FINAL_STEPS)
    return posterior.separated(x, np.where(log_density < before + CONVERGED, log_density, -np.inf), least)


def evidence(problem: Problem, draws: Array, rng: np.random.Generator, size: int = 4000) -> tuple[float, float]:
    """Return log E[w] by importance sampling around some posterior draws, and the cov² of one weight."""
    columns = np.arange(draws.shape[1])
    whitening = Whitening.fit(columns, draws, np.full(len(draws), 1 / len(draws)), len(draws) / 2)
    x = whitening.unwhiten(v := rng.standard_normal((size, len(columns))))
    log_weight = problem.informed_weight(x, {}) + whitening.log_density_ratio(v, x)
    if not np.isfinite(total := log_sum(log_weight[None])[0]):
        return -np.inf, float(size)
    return float(total - np.log(size)), float(size * np.exp(2 * (log_weight - total)).sum() - 1)


def find_regions(problem: Problem, draws: Array, rng: np.random.Generator, lowest: float = LOWEST) -> Regions | None:
    """Return the regions of the modes that these draws hardly visit, heaviest first; None if there are none."""
    if draws.shape[1] > MOST_COLUMNS:
        return None
    posterior, regions = _LogPosterior(problem, draws, rng), None
    for peak in _peaks(posterior, lowest):
        if regions is None or len(regions.minor) < MOST_MODES and not regions.of(peak[None])[0]:
            own = posterior.sampled_around(peak)
            whitener = np.linalg.inv(
                Whitening.fit(np.arange(len(peak)), own, np.full(len(own), 1 / len(own)), len(own)).factor
            ).T
            # The few draws that tempering did leave in this mode must not stand for the rest of the posterior.
            draws = draws[~(mode := MinorMode(own, whitener)).reaches(draws)]
            if len(draws) < len(posterior.draws) / 2:  # The chains left the peak, so it is no mode of its own.
                draws = posterior.draws
                continue
            regions = Regions(draws[:: 1 + len(draws) // MAIN_POINTS], (*(regions.minor if regions else ()), mode))
    if regions is None:
        return None
    every = [draws, *(mode.draws for mode in regions.minor)]
    (main, main_cov2), *found = (
        evidence(problem.within(regions, i), own, rng, WEIGHING) for i, own in enumerate(every)
    )
    weighed = [
        replace(mode, mass=float(np.exp(min(own - main, 30))), cov2=(cov2 + main_cov2) / WEIGHING)
        for mode, (own, cov2) in zip(regions.minor, found, strict=True)
    ]
    return replace(regions, minor=tuple(sorted(weighed, key=lambda mode: -mode.mass)))
