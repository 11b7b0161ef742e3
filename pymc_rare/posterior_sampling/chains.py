"""Add draws to one window of a sample, by Markov chains that start from draws it already has.

The starts are resampled by their weights in that window, so the chains need no burn-in, and every state is kept (Dau
and Chopin, 2022). A chain inherits its start's root, so the error bar grows if the chains mix slowly. Roots die
out from window to window, so chains that have few take new ones, once they have forgotten their starts.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymc_rare.arrays import Array, effective_size, half_square, log_sum, normalised, resample
from pymc_rare.engine.task import Task
from pymc_rare.posterior_sampling.hamiltonian import (
    FORGOTTEN,
    Hamiltonian,
    Points,
    chance,
    memory,
    posterior_density,
)
from pymc_rare.posterior_sampling.sample import ROOTS, PosteriorSample
from pymc_rare.posterior_sampling.tilts import Tilt
from pymc_rare.problem.target import Context
from pymc_rare.tags import saved

CHAINS = 128
#: A stage keeps at most this many states of each chain.
STAGE_STATES = 32
#: A state is kept once the chains' mean squared jumps per column add up to this, where a fresh draw has 2...
JUMP = 0.5
#: ...or after this many moves. Where each move is paid for by one call, every state is kept.
MOST_MOVES = 16
#: A metric is fitted to three draws a column, but to no more draws than these, by whether they can span all columns.
METRIC_DRAWS, FEW_METRIC_DRAWS = 1000, 256
#: The most draws to which a tilt is fitted linearly, and the error of that fit beyond which the gradient is better.
FITTED_DRAWS, MOST_MISFIT, FOLDS = 2000, 0.3, 5


@saved("window_chains")
@dataclass(frozen=True, kw_only=True)
class WindowChains(Task):
    """When done, ``sample`` has about ``size`` more draws, as far as the calls allow."""

    sample: PosteriorSample
    window: int
    size: int
    #: Whether trajectories may take the limit state's gradient at every step. Otherwise they feel a linear fit to the
    #: tilt, and the tilt itself decides, at one call, whether a trajectory's end is accepted.
    guided: bool = False
    new_tilt: Tilt | None = None  #: That of a window which has no draws yet.
    kernel: Hamiltonian | None = None
    ends: Array | None = None  #: The rows of the sample at which the chains stand.

    def status(self) -> tuple[str, float]:
        return f"window {self.window}" if self.window else "posterior", np.nan

    @property
    def tilt(self) -> Tilt | None:
        return self.new_tilt or (self.sample.tilts[self.window - 1] if self.window else None)

    def _starts(self, rng: np.random.Generator) -> Array:
        sample, tilt = self.sample, self.tilt
        # A window starts from those before it. Its own draws would only hand on whatever error they have.
        before = max(self.window, 1)
        rows = np.flatnonzero(sample.window < before)
        with np.errstate(divide="ignore"):
            log_weight = np.log(sample.weight[rows] / sample.reweighting.overlap[rows, :before].sum(axis=1))
        weight = normalised(log_weight + (tilt(sample.scores[rows]) if tilt and sample.scores is not None else 0))
        order = np.argsort(sample.root[rows], kind="stable")  # Each root then gets very nearly its share of the starts.
        count = max(min(CHAINS, self.size // 4), self.size // STAGE_STATES, 8)
        return rows[order[resample(weight[order], count, rng)]]

    def _kernel(self, context: Context) -> tuple[Hamiltonian, int]:
        """Return the move to start with, and the evaluations that it took. Its metric is fitted to the window's draws.

        A new window has none yet, and takes the move of the one before it.
        """
        sample, dim = self.sample, self.sample.x.shape[1]
        known = sample.kernels[min(self.window, len(sample.kernels) - 1)] if sample.kernels else None
        own = np.flatnonzero(sample.window == (self.window if known else 0))
        count = min(len(own), max(3 * dim, CHAINS) if 3 * dim <= METRIC_DRAWS else FEW_METRIC_DRAWS)
        if known and (self.new_tilt or self.size < 2 * count or dim > METRIC_DRAWS // 3):
            return known, 0
        points = posterior_density(context)(sample.x[context.rng.choice(own, count, replace=False)])
        return Hamiltonian.fitted(points, known), count

    def advance(self, context: Context) -> Self:
        sample, rng = self.sample, context.rng
        kernel, evaluations = (self.kernel, 0) if self.kernel else self._kernel(context)
        rows = self._starts(rng) if self.ends is None else self.ends
        walk = _Walk(context, sample, self.tilt, self.guided, kernel, rows)
        states: list[tuple[Array, Array | None, Array]] = []
        root, first = sample.root[rows], walk.points.table
        while len(states) < min(STAGE_STATES, self.size / len(rows)) and walk.moved_on():
            states.append((walk.points.x, walk.scores, root))
            is_thin = effective_size(np.bincount(root)) < min(ROOTS, len(rows)) / 3
            if is_thin and not sample.notes and memory(first, walk.points.table) < FORGOTTEN / 2:
                root = np.arange(len(rows)) * ROOTS // len(rows)
        if not states:
            return replace(self, done=True)
        x, scores = np.concatenate([x for x, _, _ in states]), sample.scores
        if scores is not None:
            scores = np.concatenate([scores, *(own for _, own, _ in states)])  # type: ignore[arg-type]
        sample = replace(
            sample,
            x=np.concatenate([sample.x, x]),
            root=np.concatenate([sample.root, *(own for _, _, own in states)]),
            window=np.append(sample.window, np.full(len(x), self.window)),
            tilts=sample.tilts + ((self.new_tilt,) if self.new_tilt else ()),
            scores=scores,
            kernels=(*(sample.kernels or (kernel,))[: self.window], walk.kernel, *sample.kernels[self.window + 1 :]),
            evaluations=sample.evaluations + evaluations + walk.evaluations,
        )
        ends, size = np.arange(len(sample) - len(rows), len(sample)), self.size - len(x)
        return replace(self, sample=sample, size=size, new_tilt=None, kernel=walk.kernel, ends=ends, done=size <= 0)


def _linear_fit(
    sample: PosteriorSample, tilt: Tilt, kernel: Hamiltonian, rng: np.random.Generator
) -> tuple[Array, float]:
    """Return, for each fold of the roots, a slope for each part of a tilt, and the largest error that those leave.

    They are fitted by ridge regression to the other folds' draws in and around the window, since a chain that felt a
    fit to its own start would not keep its law. A slope is shrunk by how well it predicts.
    """
    assert sample.scores is not None
    parts, metric, dim = tilt.parts(sample.scores), kernel.metric, sample.x.shape[1]
    rows = np.unique(resample(normalised((np.log(sample.weight + 1e-300) + log_sum(parts)) / 2), FITTED_DRAWS, rng))
    if 2 * dim > len(rows):
        return np.zeros((FOLDS, parts.shape[1], dim)), np.inf
    v, heights, fold = metric.whiten(sample.x[rows]), parts[rows] - parts[rows].mean(axis=0), sample.root[rows] % FOLDS
    v -= v.mean(axis=0)
    ridge, others = 0.1 * dim * np.eye(dim), [fold != own for own in range(FOLDS)]
    slopes = np.array([np.linalg.solve(v[x].T @ v[x] + ridge, v[x].T @ heights[x]).T for x in others])
    predicted = np.einsum("ij,ikj->ik", v, slopes[fold])
    factor = np.clip((predicted * heights).sum(axis=0) / np.maximum((predicted**2).sum(axis=0), 1e-300), 0, 1.5)
    return metric.push(slopes * factor[:, None]), float((heights - factor * predicted).std(axis=0).max())


class _Walk:
    """The chains during one stage. Each follows one part of the tilt, which is drawn anew before every move."""

    def __init__(
        self,
        context: Context,
        sample: PosteriorSample,
        tilt: Tilt | None,
        guided: bool,
        kernel: Hamiltonian,
        rows: Array,
    ) -> None:
        self.context, self.conditional, self.tilt = context, sample.conditional, tilt
        self.posterior, self.evaluations = posterior_density(context), len(rows)
        self._origin, self._fold = sample.x[rows].mean(axis=0), sample.root[rows] % FOLDS
        self.points = self.posterior(sample.x[rows])  #: Without the tilt.
        self.scores = None if sample.scores is None else sample.scores[rows]
        self.kernel, self._is_centred = kernel, False
        self.slopes: Array | None = None  #: Of the linear fit that trajectories feel in place of the tilt, if they do.
        if tilt is not None and self.points.gradient is not None:
            slopes, misfit = _linear_fit(sample, tilt, kernel, context.rng)
            self.slopes = None if guided and misfit > MOST_MISFIT else slopes

    @property
    def guided(self) -> bool:
        """Whether trajectories feel the tilt itself, through the limit state's gradient."""
        return self.tilt is not None and self.points.gradient is not None and self.slopes is None

    def _linear_height(self, x: Array, part: Array) -> Array:
        if self.slopes is None:
            return np.zeros(len(x))
        return np.einsum("ij,ij->i", x - self._origin, self.slopes[self._fold, part])

    def _affordable(self) -> bool:
        if self.conditional is None:
            return True
        calls = len(self.conditional) + 4 * (self.kernel.steps(self.points) + 1) * self.guided
        return self.context.room >= calls * len(self.points.x)

    def moved_on(self) -> bool:
        """Move until the chains have gone far enough to keep a state. Return False if the calls allow no move."""
        jump, moves, start = 0.0, 0, self.points.x
        while jump < JUMP and moves < (MOST_MOVES if self.guided or self.tilt is None else 1) and self._affordable():
            before = self.points.x
            self._tilted_move() if self.tilt else self._move()
            whiten, moves = self.kernel.metric.whiten, moves + 1
            jump += 2 * half_square(whiten(self.points.x) - whiten(before)).mean() / start.shape[1]
            self.evaluations += len(start) * self.kernel.steps(self.points)
        if moves and self.conditional is not None and self.tilt is None:
            self.scores = self.conditional(self.context, self.points.x)
        return moves > 0

    def _move(self) -> None:
        self.points, self.kernel = self.kernel.move(self.points, self.posterior, self.context.rng)

    def _tilted(self, points: Points, part: Array) -> Points:
        assert self.tilt is not None and self.conditional is not None
        if points.gradient is None:
            return points
        if self.slopes is not None:
            height = self._linear_height(points.x, part)
            return Points(points.x, points.log_density + height, points.gradient + self.slopes[self._fold, part])
        score, gradient = self.conditional.gradient(self.context, points.x, self.tilt.scores[part])
        height, slope = self.tilt.with_slope(score, part)
        return Points(points.x, points.log_density + height, points.gradient + slope[:, None] * gradient)

    def _tilted_move(self) -> None:
        assert self.tilt is not None and self.conditional is not None and self.scores is not None
        rng, rows, plain = self.context.rng, np.arange(len(self.scores)), [self.points]
        part = self.tilt.chosen_parts(self.scores, rng)

        def felt(x: Array) -> Points:
            plain[0] = self.posterior(x)
            return self._tilted(plain[0], part)

        start = self._tilted(self.points, part)
        if not self._is_centred:
            self.kernel = replace(self.kernel, metric=self.kernel.metric.centred(start.x, start.gradient))
            self._is_centred = True
        end, log_ratio = self.kernel.propose(start, felt, rng)
        # A trajectory that cannot be accepted may have ended where the limit state is undefined, and costs no call.
        scores, hopeful = self.scores.copy(), log_ratio > -30
        scores[hopeful] = self.conditional(self.context, end.x[hopeful])
        change = np.zeros(len(rows))
        if not self.guided:  # What the tilt did change by, beyond what the trajectory felt.
            change += (self.tilt.parts(scores) - self.tilt.parts(self.scores))[rows, part]
            change -= np.where(hopeful, self._linear_height(end.x, part) - self._linear_height(start.x, part), 0)
        self.kernel = self.kernel.tuned(start, log_ratio, float(chance(change).mean()))
        accepted = hopeful & (rng.random(len(rows)) < chance(log_ratio + change))
        self.points, self.scores = (
            plain[0].where(accepted, self.points),
            np.where(accepted[:, None], scores, self.scores),
        )
