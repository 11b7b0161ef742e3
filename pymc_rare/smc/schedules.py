"""How a splitting method picks its thresholds, sizes its levels, tunes its kernel and knows when to stop.

``AdaptiveSchedule`` decides from the particles at hand, as subset simulation does. That needs no pilot, and
biases the estimate by a share of order 1 / N. ``FixedSchedule`` has all decisions made beforehand, which makes
splitting unbiased. ``Splitting`` treats the two alike.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from pymc_rare.arrays import Array
from pymc_rare.engine.blocks import block_size
from pymc_rare.estimates.run import MORE_CALLS, Run
from pymc_rare.kernels.base import Kernel
from pymc_rare.problem.population import Population
from pymc_rare.problem.target import Target
from pymc_rare.smc.levels import OpenLevel
from pymc_rare.tags import saved

#: Subset simulation's usual conditional probability p0, and the least share of p0 × size seeds that a level must find.
DEFAULT_P0, DEFAULT_TOL = 0.1, 0.5
#: The conditional probability that minimises the calls of ideal splitting for a given error (Paredes et al., 2022,
#: section 3.5).
OPTIMAL_P0 = 0.2032
#: A margin has levelled off if so many levels lower it by less than this share, and by no more than those before them
#: did. At that pace it would not reach 0 before the probability is 1e-300.
WINDOW, LEAST_FALL = 3, 0.01
#: A population with fixed splitting factors is thinned when its seeds exceed this multiple of their expected number.
EXPLOSION = 8


def ideal_inefficiency(probability: float) -> float:
    """Return calls × cov² of splitting whose moves mix perfectly: K² (1 - p₀) / p₀, over K = ln p / ln p₀ levels."""
    return float((np.log(probability) / np.log(OPTIMAL_P0)) ** 2 * (1 - OPTIMAL_P0) / OPTIMAL_P0)


@dataclass(frozen=True)
class Seeds:
    """The particles that passed a threshold, from which the next level grows."""

    particles: Population
    thresholds: tuple[float, ...]  #: All that they have passed.
    unit: float  #: The probability that each stands for.

    @property
    def threshold(self) -> float:
        return self.thresholds[-1]

    @property
    def level(self) -> int:
        return len(self.thresholds)

    @property
    def have_levelled_off(self) -> bool:
        """Whether the thresholds are closing in on a value above 0."""
        if self.level <= 2 * WINDOW:
            return False
        first, middle, last = self.thresholds[-2 * WINDOW - 1 :: WINDOW]
        return middle - last <= min(first - middle, LEAST_FALL * last)

    @property
    def mass(self) -> float:
        """The estimate of P(score <= threshold)."""
        return self.unit * len(self.particles)


@dataclass(frozen=True)
class LevelPlan:
    """How to grow a level from its seeds."""

    kernel: Kernel
    moves: int  #: The new states to make, over all Markov chains.
    tunes: bool = False  #: Whether the kernel adapts as it moves.
    reuses_seeds: bool = False  #: Whether the seeds count among the level's particles.
    unit: float = 0.0  #: The probability that each new state stands for, if that is fixed beforehand.
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Ending:
    """Why a run takes no further level. With the defaults, it has reached failure."""

    stop: str = ""
    notes: tuple[str, ...] = ()


class Schedule(ABC):
    """The decisions of a splitting run.

    ``size`` is the run's number of particles, and ``room`` the number that the budget still allows.
    """

    def first_size(self, size: int, room: int) -> int:
        """Return the number of particles in the first level."""
        return min(size, room)

    @abstractmethod
    def threshold(self, score: Array, level: int) -> float:
        """Return the threshold that this level's particles, which have these scores, must pass."""

    @abstractmethod
    def plan_level(self, target: Target, kernel: Kernel, seeds: Seeds, size: int) -> LevelPlan:
        """Return how to grow the next level, given the kernel as the last one left it."""

    def observed(self, kernel: Kernel, target: Target, batches: list[Population]) -> Kernel:
        """Return the kernel, with whatever it may learn from new particles."""
        return kernel

    def shortfall(self, level: OpenLevel, dim: int) -> int:
        """Return how many particles to add to a level before it is judged again; 0 if it is complete."""
        return 0

    @abstractmethod
    def ending(self, seeds: Seeds) -> Ending | None:
        """Return how the run ends with these seeds, or None if it goes on."""

    @abstractmethod
    def finalised(self, run: Run, size: int, margin: Array) -> Run:
        """Return the run with the flags, stop reason and notes that depend on the schedule.

        ``margin`` holds the margins kept from all levels. ``run.independent`` arrives true if the roots were
        independent draws. A schedule clears it if its decisions depended on the particles, since that couples the
        lineages.
        """


@saved("adaptive_schedule")
@dataclass(frozen=True)
class AdaptiveSchedule(Schedule):
    """Thresholds at the ``p0`` quantile of each level (Au and Beck, 2001).

    Where scores tie, fewer than a share ``p0`` may pass. The level then grows until ``tol * p0 * size`` do: this is
    the adaptive effort of Chan (2024, section 4.4).
    """

    p0: float
    tol: float
    reuse_seeds: bool = True  #: Whether a seed counts as the first state of its own chain.
    given: tuple[float, ...] = ()  #: Thresholds to use instead of quantiles, ending in 0.
    expected: float = 0.0  #: A rough probability, if known; levels then shrink to fit the budget.
    shrinks_with_budget: bool = False  #: Whether levels shrink as the budget does, when their number is not known.
    floor: float = 1e-300  #: Give up below this probability.
    effort: float = np.inf  #: Give up when a level has grown by this factor.
    #: If set, give up when none of this many particles passes a level, or when the margin levels off.
    patience: int | None = None

    def _fewest_seeds(self, size: int) -> int:
        return max(1, round(self.tol * self.p0 * size))

    def _level_size(self, size: int, mass: float, room: int) -> int:
        """Return the particles of a level that has this probability, so that calls are left for the rest."""
        if not self.expected:
            return int(min(size, max(30, room / 12))) if self.shrinks_with_budget else size
        levels_left = max(1.0, np.log(self.expected / mass) / np.log(self.p0) + 0.5)
        return int(min(size, max(20, room / ((1 - self.p0) * levels_left + 0.25))))

    def first_size(self, size: int, room: int) -> int:
        return self._level_size(min(size, room), 1.0, room)

    def threshold(self, score: Array, level: int) -> float:
        if self.given:
            return self.given[level]
        rank = min(max(1, round(self.p0 * len(score))), len(score) - 1)
        value = np.partition(score, rank)[rank]
        # Cut just below the best particle that is dropped, not at the worst one kept. For independent particles that
        # removes the bias of an adaptive level (Bréhier et al., 2016). Particles tied at the cut pass only if too few
        # would be left without them.
        under = np.count_nonzero(score < value)
        with_ties = under < min(rank, self._fewest_seeds(len(score))) and value < score.max()
        return max(0.0, float(value if with_ties else np.nextafter(value, -np.inf)))

    def plan_level(self, target: Target, kernel: Kernel, seeds: Seeds, size: int) -> LevelPlan:
        kernel, count = kernel.fitted(target, seeds.particles, seeds.threshold), len(seeds.particles)
        size = self._level_size(size, seeds.mass, target.context.room)
        moves = max(size - count, min(size // 2, count)) if self.reuse_seeds else size
        return LevelPlan(kernel, moves, tunes=True, reuses_seeds=self.reuse_seeds)

    def observed(self, kernel: Kernel, target: Target, batches: list[Population]) -> Kernel:
        score = np.concatenate([batch.score for batch in batches])
        level = sum(given >= score.max() for given in self.given[:-1])
        return kernel.observed(target, batches).trained(target, batches, self.threshold(score, level))

    def shortfall(self, level: OpenLevel, dim: int) -> int:
        passed, fewest = len(level.passed), self._fewest_seeds(level.planned)
        if not (passed < fewest and level.count < self.effort * level.planned):
            return 0
        if self.patience and not passed and level.count >= self.patience:
            return 0
        # Aiming a little high saves batches, and the bias of stopping on the very particle that completes the count.
        wanted = min(level.count * (1.15 * fewest - passed) / max(passed, 1), level.count, block_size(dim))
        if self.patience and not passed:
            wanted = min(wanted, self.patience - level.count)
        return max(int(wanted), level.planned // 10, 1)

    def ending(self, seeds: Seeds) -> Ending | None:
        if not len(seeds.particles):
            return Ending(stop="plateau")
        if seeds.threshold > 0 and seeds.mass < self.floor:
            return Ending(stop="floor")
        # Given levels must all be run, but otherwise seeds that have all failed leave nothing to estimate.
        all_failed = not self.given and seeds.particles.score.max() <= 0
        if seeds.threshold <= 0 or all_failed:
            return Ending()
        return Ending(stop="plateau") if self.patience and not self.given and seeds.have_levelled_off else None

    def finalised(self, run: Run, size: int, margin: Array) -> Run:
        one_level, grown = len(run.levels) == 1, run.levels[0].particles > size
        is_crude_sample, safe = run.independent and one_level and not grown, margin[margin > 0]
        run = replace(run, independent=is_crude_sample, binomial=is_crude_sample)
        if not (one_level and grown and len(safe) and safe.min() == safe.max()):
            return run
        note = (
            "The event is binary: every safe draw has the same margin, so the search has nothing to follow. The "
            "estimate costs as much as crude Monte Carlo, and a rare failure may never be reached. Give a real-valued "
            "margin that shrinks towards failure."
        )
        return replace(run, notes=(*run.notes, note))


@saved("fixed_schedule")
@dataclass(frozen=True)
class FixedSchedule(Schedule):
    """Thresholds, splitting factors and kernels that were settled beforehand (Botev and Kroese, 2012).

    A seed of level k has on average ``factors[k]`` children. From N roots the estimate is then the number of
    failures over N ∏ factors, and is unbiased. With the defaults it is crude Monte Carlo.
    """

    thresholds: tuple[float, ...] = (0.0,)
    factors: tuple[float, ...] = ()
    kernels: tuple[Kernel, ...] = ()
    first_share: float = 1.0  #: The share of roots that should pass the first threshold.

    def threshold(self, score: Array, level: int) -> float:
        return self.thresholds[level]

    def plan_level(self, target: Target, kernel: Kernel, seeds: Seeds, size: int) -> LevelPlan:
        factor, count = self.factors[seeds.level - 1], len(seeds.particles)
        notes: tuple[str, ...] = ()
        if count > (most := EXPLOSION * max(size * self.first_share, 50)):
            factor *= most / count
            notes = (
                "Far more particles passed a level than was planned, and they were thinned. That adds no bias, but it "
                "adds error. Use method='subset', which adapts its levels as it goes.",
            )
        moves = int(count * factor + target.rng.random())  # Rounded at random, which keeps its mean.
        unit = seeds.unit / factor if moves <= target.context.room else 0.0
        return LevelPlan(self.kernels[seeds.level - 1], moves, unit=unit, notes=notes)

    def ending(self, seeds: Seeds) -> Ending | None:
        if len(seeds.particles):
            return Ending() if seeds.threshold <= 0 else None
        note = (
            "All particles of one run died out before the last level. That adds no bias, but it adds error. "
            f"{MORE_CALLS}"
        )
        return Ending(notes=(note,) if self.factors else ())

    def finalised(self, run: Run, size: int, margin: Array) -> Run:
        stop = run.stop or ("budget" if run.levels[0].particles < size else "")
        return replace(run, binomial=run.independent and len(self.thresholds) == 1, stop=stop)
