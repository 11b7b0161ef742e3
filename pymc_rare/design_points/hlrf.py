"""Design points, by the HL-RF iteration (Hasofer and Lind, 1974; Rackwitz and Fiessler, 1978).

A design point is a point of the limit state g(u) = 0 that is locally nearest the origin, and so locally the likeliest
way to fail. Each step goes to the nearest point of the linearised limit state,

    u ← (α · u + g(u) / |∇g|) α,  where α = -∇g / |∇g|.

Here it runs from many starts at once, and a start's steps are damped when they reverse direction. Later batches take
the starts that lie least in the direction of any known design point, and the search ends when they add little
probability. The damping and the choice of starts are this project's own.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from pymc_rare.arrays import Array, half_square, log_sum
from pymc_rare.design_points.gradients import Gradients
from pymc_rare.engine.task import Task
from pymc_rare.problem.marginals import CategoricalMarginals
from pymc_rare.problem.target import Context, Target
from pymc_rare.problem.whitening import Whitening
from pymc_rare.tags import saved

#: The farthest that one step goes along the gradient.
LONGEST_STEP = 4.0
#: A point this near the linearised limit state is on it.
ON_SURFACE = 0.02
#: The search ends when a batch of starts adds less than this share of the probability.
SATURATED = 0.02


@saved("design_point_search")
@dataclass(frozen=True, kw_only=True)
class DesignPointSearch(Task):
    """A stage is one batch of starts."""

    columns: Array
    starts: Array
    other_failures: Array | None = None  #: Failures that may belong to other modes: preferred later starts.
    whitening: Whitening | None = None
    tolerance: float  #: A step shorter than this has converged.
    iterations: int
    step: float  #: Of finite differences.
    min_distance: float  #: The least distance between two points that are both kept.
    points: Array | None = None  #: Whole particles, since discrete columns keep the states of their starts.
    normals: Array | None = None  #: Unit vectors into the failure domain.
    log_mass: Array | None = None  #: The log of the first-order probability at each point.
    gradients: Array | None = None  #: The unit normals α at the first batch's starts.
    units: Array | float = 1.0  #: The typical size of each branch's gap.
    #: Whether a step that lands on the limit state ends its start. That saves a gradient, and is exact for a plane.
    ends_on_surface: bool = False
    batches: int = 0
    converged_share: float = 0.0  #: The share of the last batch's starts from which the search converged.
    novelty: float = 1.0  #: The share of new points among those last reached from ``other_failures``.
    typical_margin: float = np.nan  #: The margin's usual size.
    new_mass_share: float = 1.0  #: The last batch's new share of the probability, or the estimated missing one.

    def status(self) -> tuple[str, float]:
        return "design points", np.nan

    def advance(self, context: Context) -> Self:
        target, branches = Target(context, self.whitening, margin_only=True), context.problem.branches
        margin_gradients = Gradients(target, self.columns, self.step)
        affordable = target.room // ((2 if self.ends_on_surface else 4) * margin_gradients.cost + 2)
        count = min(len(self.starts), affordable, (8 if margin_gradients.cost < 12 else 2) * 2**self.batches)
        if count == 0:
            return replace(self, done=True)
        order = np.arange(len(self.starts))
        if self.normals is not None and len(self.normals):
            order = np.argsort((self.starts[:, self.columns] @ self.normals.T).max(axis=1))
        state = replace(self, starts=self.starts[order[count:]], batches=self.batches + 1)
        known = 0 if self.points is None else len(self.points)
        starts, branch, first = self.starts[order[:count]], None, 0
        if (self.batches or self.ends_on_surface) and self.other_failures is not None:
            other_failures = self.unexplained(target.marginals, self.other_failures)
            first = min(len(other_failures), -(-3 * count // 4), count - (not self.batches))
            starts[count - first :], state = (
                other_failures[:first],
                replace(state, other_failures=other_failures[first:]),
            )
        # In every second batch failures follow the margin, since a branch that holds may not be the one that counts.
        if branches is not None and branches.alternatives and not (first and self.batches % 2):
            # Each start follows the branch whose scaled gap is least. A branch may be least at no start and still be
            # the likeliest to fail, so if branches are few, the first batch gives each some starts of its own.
            branch = (target.gaps(starts) / self.units).argmin(axis=1)
            if not self.batches and len(branches.group) <= 16:
                each = np.tile(np.arange(len(branches.group)), 2)[: affordable - count]
                starts = np.concatenate([starts, self.starts[context.rng.integers(len(self.starts), size=len(each))]])
                branch = np.append(branch, each)
        state = state._searched(margin_gradients, starts, branch, count - first)
        assert state.points is not None and state.log_mass is not None
        if not (state.converged_share and len(state.points)):
            tries = 3 if self.ends_on_surface else 2  # Its batches are small, and its starts have few steps.
            return replace(state, new_mass_share=0.0, novelty=0.0, done=state.batches >= tries)
        far = _nearest(state.points[known:, self.columns], state.points[:known, self.columns]) > 2
        shares = np.exp(state.log_mass - log_sum(state.log_mass[None]))
        # New points per converged start, each counted in full only if it is as likely as a typical known point.
        rate = np.minimum(1, shares[known:][far] / (shares @ shares)).sum() / (count * state.converged_share)
        # Many minor points can matter together. Estimate the share in those not yet found by capture-recapture.
        added, met = shares[known:][far].sum(), max(len(starts) * state.converged_share - far.sum(), 0) + 1
        new_mass_share = float(max(added, min(max(rate, added * len(shares) / met), 1)))
        # A few small new points do not show that the rest are small, so the search goes on while failures lead to any.
        novelty = min(1.0, far.sum() / max(first * state.converged_share, 1)) if first else self.novelty
        done = new_mass_share < SATURATED and self.batches > 0 and not (first and novelty > 0.3)
        return replace(state, new_mass_share=new_mass_share, novelty=float(novelty), done=done)

    def _searched(self, margin_gradients: Gradients, starts: Array, branch: Array | None, ordinary: int) -> Self:
        """Run HL-RF from each start, and add the design points found.

        The first ``ordinary`` starts are from ``self.starts``. The rest are from ``other_failures``, or are extra
        starts for single branches.
        """
        target, columns = margin_gradients.target, self.columns
        v, normals, last = (
            starts.copy(),
            np.zeros((len(starts), len(columns))),
            np.zeros((len(starts), len(columns))),
        )
        damping, converged, moving = np.ones(len(v)), np.zeros(len(v), bool), np.arange(len(v))
        gradients = self.gradients
        for _ in range(self.iterations):
            moving = moving[: max(0, target.room - len(v)) // margin_gradients.cost]
            if not len(moving):
                break
            # Starts repeat, and on a flat surface they all meet, but a simulator should not get one point twice.
            v[np.ix_(moving, columns)] += 1e-9 * target.rng.standard_normal((len(moving), len(columns)))
            value, slope = margin_gradients(v[moving], None if branch is None else branch[moving])
            with np.errstate(all="ignore"):
                if branch is None:
                    # Deep in the failure domain of a margin that falls exponentially, take Newton's step on its
                    # logarithm, which is longer. Not for starts from other_failures: an overshoot could carry them to
                    # another mode.
                    beyond = (value < -self.typical_margin) & (moving < ordinary)
                    value = np.where(
                        beyond, (value - self.typical_margin) * np.log1p(-value / self.typical_margin), value
                    )
                length = np.linalg.norm(slope, axis=1)
                usable = np.isfinite(value / length) & np.isfinite(length)
            moving, value, normal = (
                moving[usable],
                value[usable] / length[usable],
                -slope[usable] / length[usable, None],
            )
            gradients = normal if gradients is None else gradients
            x = v[moving][:, columns]
            step = ((normal * x).sum(axis=1) + np.clip(value, -LONGEST_STEP, LONGEST_STEP))[:, None] * normal - x
            swings = (step * last[moving]).sum(axis=1) < -np.sqrt(half_square(step) * half_square(last[moving]))
            damping[moving] = np.where(swings, damping[moving] / 2, np.minimum(1.0, damping[moving] * 1.2))
            v[np.ix_(moving, columns)] = np.clip(x + damping[moving, None] * step, -30, 30)
            last[moving], normals[moving] = step, normal
            converged[moving] = 2 * half_square(step) < self.tolerance**2
            if self.points is not None:  # One that has come to a known point need not go on.
                converged[moving] |= _nearest(v[moving][:, columns], self.points[:, columns]) < self.min_distance / 2
            if self.ends_on_surface and branch is None and 0 < len(moving) <= target.room:
                converged[moving] |= np.abs(margin_gradients.value(v[moving])) < ON_SURFACE * length[usable]
            moving = moving[~converged[moving]]
        v, normals = v[converged][: target.room], normals[converged][: target.room]
        if branch is not None and len(v):  # The design point of a branch need not be one of the event.
            past = v.copy()
            past[:, columns] += max(2 * self.tolerance, self.min_distance) * normals
            fails = margin_gradients.value(past) <= 0
            v, normals = v[fails], normals[fails]
        return replace(self, gradients=gradients, converged_share=len(v) / len(starts))._with(target, v, normals)

    def _with(self, target: Target, points: Array, normals: Array) -> Self:
        """Add the points that differ from those known."""
        log_mass = special.log_ndtr(-(points[:, self.columns] * normals).sum(axis=1)) + target.log_weight(points)
        log_mass += log_rare_states(target.marginals, points).sum(axis=1)
        known = 0 if self.points is None else len(self.points)
        if self.points is not None and self.normals is not None and self.log_mass is not None:
            points, normals = np.concatenate([self.points, points]), np.concatenate([self.normals, normals])
            log_mass = np.append(self.log_mass, log_mass)
        x = points[:, self.columns]
        close = np.tril(_distances(x, x) < self.min_distance, -1).any(axis=1)
        keep = (~close & np.isfinite(log_mass)) | (np.arange(len(x)) < known)
        return replace(self, points=points[keep], normals=normals[keep], log_mass=log_mass[keep])

    def unexplained(self, marginals: CategoricalMarginals, failures: Array, rows: Array | slice = slice(None)) -> Array:
        """Return the failures well short of the tangent planes of these points, but for points with rare states."""
        if self.points is None or self.normals is None:
            return failures
        points, normals = self.points[rows], self.normals[rows]
        beyond = failures[:, self.columns] @ normals.T - (points[:, self.columns] * normals).sum(axis=1)
        beyond = beyond[:, ~log_rare_states(marginals, points).any(axis=1)]
        return failures[beyond.max(axis=1, initial=-np.inf) < -1]


def log_rare_states(marginals: CategoricalMarginals, points: Array) -> Array:
    """Return the log prior probability of each discrete state of the points that is too rare to be chance, else 0.

    Such a state is taken to be part of the failure mode. It is either very rare itself, or one of far more unlikely
    states than a draw of the prior would have.
    """
    with np.errstate(divide="ignore"):
        surprise = np.where(
            (marginals.probabilities > 0) & (marginals.probabilities < 0.3), -np.log(marginals.probabilities), 0
        )
    mean, square = ((marginals.probabilities * surprise**power).sum(axis=1) for power in (1, 2))
    own = surprise[np.arange(len(marginals)), marginals.states(points)]
    too_many = own.sum(axis=1, keepdims=True) > mean.sum() + 3 * np.sqrt((square - mean**2).sum())
    return np.where(too_many | (own > np.log(30 * max(len(marginals), 1))), -own, 0)


def _distances(a: Array, b: Array) -> Array:
    return np.sqrt(np.maximum(2 * (half_square(a)[:, None] + half_square(b) - a @ b.T), 0))


def _nearest(a: Array, b: Array) -> Array:
    return _distances(a, b).min(axis=1, initial=np.inf)
