"""Hamiltonian Monte Carlo on many Markov chains at once, split around a Gaussian (Shahbaba et al., 2014).

In the metric's coordinates the log density is -|v|² / 2 plus a remainder. The first part only rotates position and
momentum, which is done exactly, and the remainder's gradient kicks the momentum between rotations. So a posterior that
is nearly Gaussian needs few steps, whatever its dimension. Without a gradient a trajectory is one rotation, which is
the limiting Gaussian proposal.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymc_rare.arrays import Array, half_square
from pymc_rare.posterior_sampling.metric import Metric
from pymc_rare.problem.target import Context
from pymc_rare.tags import saved

#: The acceptance rates to aim at, with a gradient and without.
ACCEPTANCE, PLAIN_ACCEPTANCE = 0.75, 0.3
#: An energy error above DIVERGENCE lowers the step as much as this many rejections more.
DIVERGENCE, DIVERGENCE_COST = 4.0, 20
#: The least share of trajectories that should end inside the support, and pass any later test.
PASSING = 0.45
#: A quarter turn takes a Gaussian's draw to an independent one.
QUARTER_TURN = np.pi / 2
#: The most steps of a trajectory, and the most quarter turns.
MOST_STEPS, LONGEST = 48, 8.0
#: Chains have forgotten where they were once their ``memory`` is under this.
FORGOTTEN = 0.2


@dataclass(frozen=True)
class Points:
    """The informed columns of some chains, with the log density there and its gradient, if it has one."""

    x: Array
    log_density: Array
    gradient: Array | None

    @property
    def table(self) -> Array:
        """The columns, and the log density as one more."""
        return np.column_stack([self.x, self.log_density])

    def where(self, chosen: Array, other: "Points") -> "Points":
        """Return these points in the chosen rows, and the other ones in the rest."""
        rows = chosen[:, None]
        gradient = None if self.gradient is None else np.where(rows, self.gradient, other.gradient)  # type: ignore[arg-type]
        return Points(np.where(rows, self.x, other.x), np.where(chosen, self.log_density, other.log_density), gradient)


Density = Callable[[Array], Points]


def posterior_density(context: Context, power: float = 1.0) -> Density:
    """Return the density of the posterior, with its likelihood raised to a power."""
    problem = context.problem

    def density(x: Array) -> Points:
        if not problem.has_smooth_weight:
            return Points(x, power * problem.informed_weight(x, context.ledger.cache) - half_square(x), None)
        weight, gradient = problem.weight_gradient(x)
        return Points(x, power * weight - half_square(x), power * gradient - x)

    return density


def memory(before: Array, after: Array) -> float:
    """Return the largest correlation, over the chains, of any column with its earlier values, beyond chance."""
    before, after = before - before.mean(axis=0), after - after.mean(axis=0)
    norms = np.sqrt((before**2).sum(axis=0) * (after**2).sum(axis=0))
    by_chance = min(np.sqrt(2 * np.log(before.shape[1]) / len(before)), 0.4)
    return float(((before * after).sum(axis=0) / np.maximum(norms, 1e-300)).max() - by_chance)


def chance(log_ratio: Array) -> Array:
    """Return the probabilities of accepting. A proposal at which the density is undefined has none."""
    return np.exp(np.minimum(np.nan_to_num(log_ratio, nan=-np.inf), 0))


@saved("hamiltonian")
@dataclass(frozen=True)
class Hamiltonian:
    """A move with its tuning."""

    metric: Metric
    step: float = 0.8  #: The angle of one rotation, about which each trajectory draws its own.
    duration: float = QUARTER_TURN
    longest: float = QUARTER_TURN  #: The duration that is best if nothing stands in the way.

    @classmethod
    def fitted(cls, points: Points, earlier: Self | None = None) -> Self:
        """Fit the metric to some draws, of which those whose gradient overflows are left out."""
        step = earlier.step if earlier else cls.step
        if points.gradient is None or (usable := (np.abs(points.gradient) < 1e100).all(axis=1)).sum() < 8:
            return cls(Metric.of_draws(points.x), step)
        x, gradient = points.x[usable], points.gradient[usable]
        metric = Metric.of_gradients(x, gradient).centred(x, gradient)
        # Away from a Gaussian the draws are wider than the metric, and a trajectory must be longer to cross them.
        longest = QUARTER_TURN * min(metric.widest(x), LONGEST)
        is_hindered = earlier is not None and earlier.duration < earlier.longest
        return cls(metric, step, min(earlier.duration, longest) if earlier and is_hindered else longest, longest)

    def steps(self, points: Points) -> int:
        """Return the evaluations of the density in one trajectory."""
        return 1 if points.gradient is None else int(np.clip(round(self.duration / self.step), 1, MOST_STEPS))

    def propose(self, start: Points, density: Density, rng: np.random.Generator) -> tuple[Points, Array]:
        """Return the ends of trajectories, and their log acceptance ratios: NaN for an end outside the support."""
        metric, count = self.metric, len(start.x)
        # A short step now and then frees a chain from where the density bends too sharply for the usual one.
        angle = rng.uniform(0.6, 1.4, (count, 1)) * np.where(rng.random((count, 1)) < 0.1, 0.3, 1.0)
        angle *= min(self.step, self.duration)
        cos, sin, end = np.cos(angle), np.sin(angle), start
        v, momentum = metric.whiten(start.x), rng.standard_normal(start.x.shape)
        energy = half_square(momentum) - start.log_density

        def kick(points: Points) -> Array | float:
            return 0.0 if points.gradient is None else angle / 2 * (metric.pull(points.gradient) + v)

        with np.errstate(all="ignore"):
            impulse, lost = kick(start), np.zeros(count, bool)
            for _ in range(self.steps(start)):
                momentum += impulse
                v, momentum = cos * v + sin * momentum, cos * momentum - sin * v
                # A trajectory that has diverged is parked, lest it reach values at which the model raises an error.
                lost |= ~(half_square(v) < 1e12)
                v[lost] = momentum[lost] = 0
                end = density(metric.position(v))
                momentum += (impulse := kick(end))
            log_ratio = np.nan_to_num(energy - half_square(momentum) + end.log_density, nan=-np.inf, neginf=-np.inf)
        is_outside = np.isneginf(end.log_density) & (half_square(v) < 10 * v.shape[1] + 100)
        return end, np.where(lost, -np.inf, np.where(is_outside, np.nan, log_ratio))

    def tuned(self, points: Points, log_ratio: Array, passing: float = 1.0) -> Self:
        """Steer the step by the errors of the integration, and the duration by the proposals that are lost otherwise.

        Those end outside the support, or fail a later test that the share ``passing`` of them pass.
        """
        inside = log_ratio[~np.isnan(log_ratio)]
        surplus = float(chance(log_ratio).mean()) - PLAIN_ACCEPTANCE
        if points.gradient is not None and len(inside):
            # Divergences come from one part of the posterior, which would be visited too seldom at such a step.
            surplus = max(chance(inside).mean() - ACCEPTANCE - DIVERGENCE_COST * (inside < -DIVERGENCE).mean(), -0.5)
        duration = self.duration * np.exp(1.2 * (passing * len(inside) / len(log_ratio) - PASSING))
        step = np.clip(self.step * np.exp(1.2 * surplus), 1e-8, QUARTER_TURN)
        return replace(self, step=float(step), duration=float(np.clip(duration, 1e-8, self.longest)))

    def move(self, start: Points, density: Density, rng: np.random.Generator) -> tuple[Points, Self]:
        """Move every chain once, and return them with the move as tuned to that."""
        end, log_ratio = self.propose(start, density, rng)
        return end.where(rng.random(len(log_ratio)) < chance(log_ratio), start), self.tuned(start, log_ratio)
