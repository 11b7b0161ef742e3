"""The default move: a portfolio of fitted proposals and aCS, each used as far as it pays.

After each level, proposals are fitted to its particles (``proposals``, ``screened_mixture`` and ``polytope``). A
particle of the next level takes one at random, whatever its state, so the mixture keeps the level's law. The choice is
by Thompson sampling on the expected squared jump (Pasarica and Gelman, 2010) per call,

    merit = (jump in the rank of the score) × √(jump in space).

A proposal that is fitted to the particles it moves favours where they already are, and biases the estimate. So the
lineages form two folds, and each is moved by what was fitted to the other.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from pymc_rare.arrays import Array, half_square
from pymc_rare.kernels.acs import ACSKernel
from pymc_rare.kernels.base import Kernel, evaluate_screened, with_accepted
from pymc_rare.kernels.polytope import WithinPolytope
from pymc_rare.kernels.proposals import (
    AlongScore,
    ExtremeColumn,
    FewColumns,
    FittedGaussian,
    HalfSpace,
    Proposal,
    Sample,
)
from pymc_rare.kernels.screened_mixture import ScreenedMixture
from pymc_rare.problem.population import Population
from pymc_rare.problem.target import Target
from pymc_rare.tags import saved

#: The moves are numbered as here, and aCS comes last.
KINDS: tuple[type[Proposal], ...] = (
    HalfSpace,
    ExtremeColumn,
    ScreenedMixture,
    FittedGaussian,
    FewColumns,
    WithinPolytope,
)
ACS = len(KINDS)
#: aCS makes a share of the moves within these limits, the more the worse the best move is.
ACS_SHARES = (0.03, 0.5)
#: Another move must beat aCS by this factor, since a fit may serve most particles and yet leave a few stuck.
ACS_BONUS = 1.3
#: Once a move jumps this far, where a fresh draw has 1, only the half-space and the first that is as good are fitted.
GOOD_JUMP = 0.85
#: Gradients are tried only while no move jumps this far.
POOR_JUMP = 0.6
#: A fold needs this many particles for a fit, and both together give no more than this many, or numbers.
FEWEST_ROWS, MOST_ROWS, MOST_NUMBERS = 20, 4000, 8_000_000
#: The weight that the record of the moves keeps from one level to the next.
MEMORY = 0.3
#: A step that fell below this share of itself in one level starts the next as much lower again.
THINNING = 0.25
#: What a move costs, as a share of a call, if it is rejected without one: it still takes a place in the level.
IDLE_COST = 0.5

Fits = tuple[Proposal | None, ...]


@saved("portfolio_kernel")
@dataclass(frozen=True)
class PortfolioKernel(Kernel):
    """Moves all columns. Until it has been trained on a level, it is aCS."""

    acs: ACSKernel = ACSKernel()
    fits: tuple[Fits, ...] = ((None,) * len(KINDS),) * 2  #: For each fold, a proposal of each kind.
    next_fits: tuple[Fits, ...] | None = None  #: Those for the next level.
    spreads: Array = field(default_factory=lambda: np.full(len(KINDS), 0.9))
    jumps: Array = field(default_factory=lambda: np.zeros((3, ACS + 1)))  #: Each move's sums of ``_jumps``...
    costs: Array = field(default_factory=lambda: np.zeros(ACS + 1))  #: ...and its calls.
    last_steps: Array | None = None  #: The spreads, and the scale of aCS, as the level before left them.
    quantiles: Array | None = None  #: Of the seeds' scores.
    variance: Array | None = None  #: Of the seeds' columns.

    @property
    def _rank_jumps(self) -> Array:
        """Each move's jump in rank per call, taken as low while it has hardly been tried."""
        return self.jumps[0] / (self.costs + 10)

    def trained(self, target: Target, batches: list[Population], threshold: float) -> Self:
        if self.next_fits is not None:  # The level is only being extended.
            return self
        level, best = _ordered(batches), self._rank_jumps.max()
        wanted = (np.arange(ACS) == np.argmax(self._rank_jumps >= 0.93 * best)) | (best < GOOD_JUMP)
        *_, polytope = self.fits[0]
        if polytope or 0 < best < POOR_JUMP:  # Walls are facts about the margin, so the folds share them.
            polytope = WithinPolytope.fit(target, level, threshold, polytope)
        even, odd = _fold(level, 0), _fold(level, 1)
        fits = (
            (*(_refitted(last, wanted, train, test, threshold) if train and test else last[:-1]), polytope)
            for last, train, test in zip(self.fits, (odd, even), (even, odd), strict=True)
        )
        return replace(self, next_fits=tuple(fits))

    def fitted(self, target: Target, seeds: Population, threshold: float) -> Self:
        # A domain that thins from level to level will go on thinning, and tuning would take many moves to follow it.
        steps = np.append(self.spreads, self.acs.scale)
        change = steps / (steps if self.last_steps is None else self.last_steps)
        *spreads, scale = np.maximum(steps * np.where(change < THINNING, np.maximum(change, 0.1), 1), 1e-100)
        return replace(
            self,
            acs=replace(self.acs.fitted(target, seeds, threshold), scale=float(scale)),
            spreads=np.array(spreads),
            last_steps=steps,
            fits=self.next_fits or self.fits,
            next_fits=None,
            jumps=MEMORY * self.jumps,
            costs=MEMORY * self.costs,
            quantiles=np.sort(seeds.score)[:: 1 + len(seeds) // 200],
            variance=seeds.u.var(axis=0) + 1e-30,
        )

    def _chosen(self, fold: Array, rng: np.random.Generator) -> Array:
        """Pick a move for each particle. One that has hardly been tried is taken to be as good as the best."""
        in_rank = rng.gamma(1 + self.jumps[0] / 2, 1 / (1 + self.costs / 2), (len(fold), ACS + 1))
        in_space = self.jumps[1:].min(axis=0)
        in_space = (in_space + 3 * (in_space / (self.costs + 1)).max()) / (self.costs + 3)
        available = np.array([[fit is not None for fit in fits] + [True] for fits in self.fits])
        in_rank[:, ACS] *= ACS_BONUS
        best = (in_rank * np.sqrt(in_space + 1e-3) * available[fold]).argmax(axis=1)
        share = max(ACS_SHARES[0], ACS_SHARES[1] * max(0.0, 1 - self._rank_jumps.max()) ** 2)
        return np.where(rng.random(len(fold)) < share, ACS, best)

    def step(
        self, target: Target, particles: Population, threshold: float, gain: float
    ) -> tuple[Population, float, Self]:
        if self.quantiles is not None and self.quantiles[0] == self.quantiles[-1]:  # On a plateau no fit can guide.
            moved, rate, acs = self.acs.step(target, particles, threshold, gain)
            return moved, rate, replace(self, acs=acs)
        rng, u, score, fold = target.rng, particles.u, particles.score, particles.root % 2
        move = self._chosen(fold, rng)
        groups = [
            (fit, rows, self.spreads[kind])
            for own, fits in enumerate(self.fits)
            for kind, fit in enumerate(fits)
            if fit is not None and len(rows := np.flatnonzero((move == kind) & (fold == own)))
        ]
        proposal, ratio = np.empty_like(u), np.zeros(len(u))
        for fit, rows, spread in groups:
            proposal[rows], ratio[rows] = fit.propose(u[rows], score[rows], threshold, spread, rng)
        if len(rows := np.flatnonzero(move == ACS)):
            proposal[rows], _, correction = self.acs.proposed(u[rows], rng)
            ratio[rows] = 0.0 if correction is None else correction

        called, tried = evaluate_screened(target, particles, proposal, ratio > -np.inf, ratio)
        new_score, late_ratio = np.zeros(len(u)), np.full(len(u), -np.inf)
        new_score[called], late_ratio[called[tried.score <= threshold]] = tried.score, 0.0
        for fit, rows, spread in groups:
            rows = rows[late_ratio[rows] == 0]
            late_ratio[rows] = fit.late_ratio(u[rows], score[rows], proposal[rows], new_score[rows], threshold, spread)
        accepted = -rng.standard_exponential(len(u)) < late_ratio
        moved = with_accepted(particles, called, tried, accepted)
        tuned = self._tuned(move, called, accepted, self._jumps(particles, moved), gain) if gain else self
        return moved, float(accepted.mean()), tuned

    def _jumps(self, before: Population, after: Population) -> Array:
        """Return each particle's squared jumps in the rank of its score, in space, and in its most extreme column.

        A fresh draw has about 1 in each. The last one exposes a move that goes far only where nothing is at stake.
        """
        if self.quantiles is None or self.variance is None:
            return np.zeros((3, len(before)))
        ranks = np.searchsorted(self.quantiles, [before.score, after.score]) / len(self.quantiles)
        change, column = after.u - before.u, np.abs(before.u).argmax(axis=1)
        in_space = np.minimum(half_square(change) / self.variance.sum(), 1.5)
        in_column = np.minimum(change[np.arange(len(change)), column] ** 2 / (2 * self.variance[column]), 1.5)
        # Where scores tie no rank changes, and space must decide.
        return np.array([6 * (ranks[1] - ranks[0]) ** 2 + 0.05 * in_space, in_space, in_column])

    def _tuned(self, move: Array, called: Array, accepted: Array, jumps: Array, gain: float) -> Self:
        """Record what each move gained and cost, and steer its step towards its acceptance rate."""
        made = np.eye(ACS + 1)[move]
        tries, calls = made.sum(axis=0), made[called].sum(axis=0)
        wanted = np.array([*(kind.acceptance for kind in KINDS), self.acs.wanted_acceptance])
        # The step changes by the ratio of the rates, since in a thin domain it must fall tenfold at each level.
        change = ((accepted @ made / wanted + 4) / (tries + 4)) ** gain
        scale = float(np.clip(self.acs.scale * change[ACS], 1e-100, self.acs.largest_scale))
        # With a shorter step than aCS, a move along the score would seem to mix while all else stood still.
        shortest = [scale if issubclass(kind, AlongScore) else 1e-100 for kind in KINDS]
        return replace(
            self,
            acs=replace(self.acs, scale=scale),
            spreads=np.minimum(np.maximum(self.spreads * change[:ACS], shortest), 1.0),
            jumps=self.jumps + jumps @ made,
            costs=self.costs + calls + IDLE_COST * (tries - calls),
        )


def _refitted(last: Fits, wanted: Array, train: Sample, test: Sample, threshold: float) -> Fits:
    """Return one fold's proposals, but for the polytope. ``test`` is that fold, and settles only a few scalars."""
    gaussian = FittedGaussian.fit(train, test, threshold, last[3]) if wanted[3] or wanted[4] else None
    return (
        HalfSpace.fit(train, test, last[0]),
        ExtremeColumn.fit(train) if wanted[1] else None,
        ScreenedMixture.fit(train, test, threshold) if wanted[2] else None,
        gaussian,
        gaussian and FewColumns(**vars(gaussian)),
    )


def _ordered(batches: list[Population]) -> Population:
    """Return enough of a level's particles for a fit, by rising score, without those that would overflow it."""
    most = min(MOST_ROWS, MOST_NUMBERS // max(1, batches[0].u.shape[1]))
    stride = max(1, -(-sum(map(len, batches)) // most))
    level = Population.join([batch[i % stride :: stride] for i, batch in enumerate(batches)])
    order = np.argsort(level.score, kind="stable")
    return level[order[(np.maximum(np.abs(level.score), np.abs(level.margin)) < 1e100)[order]]]


def _fold(level: Population, parity: int) -> Sample | None:
    """Return the particles whose root is even or odd, unless they are too few or all tie."""
    rows = np.flatnonzero(level.root % 2 == parity)
    if len(rows) < FEWEST_ROWS or np.ptp(level.score[rows]) < 1e-100:
        return None
    return Sample(level.u[rows], level.score[rows])
