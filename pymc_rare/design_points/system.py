"""The design points of a system, in few calls (Hohenbichler and Rackwitz, 1982).

Each cut set is searched from the origin, and is then replaced by the polytope of its conditions, linearised at its
joint design point. A black box may hide further ways of failing. So draws from a wider law follow, and a search starts
from those failures that no polytope explains, until it only comes back to known points.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
from scipy import special

from pymc_rare.arrays import Array
from pymc_rare.design_points.differences import Differences
from pymc_rare.design_points.sqp import Linearisation, least_distance, nearest_point
from pymc_rare.engine.blocks import block_size
from pymc_rare.engine.task import Task
from pymc_rare.problem.target import Context, Target
from pymc_rare.tags import saved

#: For a black box, and for a plain graph: the step that counts as converged...
TOLERANCE = {True: 0.03, False: 0.001}
#: ...the wide draws of one round, and the calls that may pass without a new point. One search is always made.
WIDE_DRAWS, PATIENCE = {True: 40, False: 1000}, {True: 135, False: 2500}
#: About how many gradients a search takes.
GRADIENTS = 5
#: A search that comes within this share of a known point's distance from the origin has returned to it.
NEAR = 0.3
#: A failure is unexplained if it lies this far outside every polytope.
OUTSIDE = 0.3
MOST_POINTS = 500
#: A cut set is not searched if it would have less than this share of the probability, even 30% nearer than it seems.
NEGLIGIBLE = 1e-5


class _OutOfCalls(Exception):
    """The budget does not allow the next batch."""


def _gaps(target: Target, points: Array) -> Array:
    if target.room < len(points):
        raise _OutOfCalls
    return target.condition_gaps(points)


def _distance(at: Linearisation, cut: Array) -> float:
    """Return how far a linearised cut set is from the origin; NaN if it is empty."""
    solved = (spaces := at.half_spaces(cut)) and least_distance(*spaces[1:])
    return float(np.linalg.norm(solved[0])) if solved else np.nan


@saved("joint_point")
@dataclass(frozen=True)
class JointPoint:
    """A cut set's design point, and its conditions there as unit ``normals @ u >= limits``."""

    cut: int
    point: Array
    normals: Array
    limits: Array
    is_inner: bool  #: Whether another cut set holds there with room to spare, so that it is not on the limit state.


@saved("system_search")
@dataclass(frozen=True, kw_only=True)
class SystemSearch(Task):
    """A stage is one search, or one round of wide draws."""

    step: float | None  #: Of finite differences, if the user has set it.
    differences: Differences | None = None
    origin: Linearisation | None = None
    waiting: tuple[tuple[float, int], ...] = ()  #: The cut sets still to search, each after its distance as it seems.
    found: tuple[JointPoint, ...] = ()
    failures: tuple[tuple[Array, Array], ...] = ()  #: Of the last wide draws, each with its gaps.
    idle_since: int = 0  #: The particles evaluated when the last point was found.
    returns: int = 0  #: The searches from failures since then.
    has_drawn: bool = False  #: Whether there have been wide draws since then.
    is_complete: bool = True  #: False if the calls ran out, or a search from the origin did not converge.

    def status(self) -> tuple[str, float]:
        return "design points", np.nan

    def advance(self, context: Context) -> Self:
        target = Target(context, margin_only=True)
        cuts = [np.array(cut) for cut in context.problem.cut_sets or [(0,)]]
        try:
            with np.errstate(all="ignore"):
                return self._started(target, cuts) if self.origin is None else self._continued(target, cuts)
        except _OutOfCalls:
            return replace(self, done=True, is_complete=False)

    def _started(self, target: Target, cuts: list[Array]) -> Self:
        """Measure the noise, and put the cut sets in order by their linearisation at the origin."""
        gaps, point = partial(_gaps, target), np.zeros(target.problem.dim)
        if target.room < 2:
            raise _OutOfCalls
        # A fault of the model is raised here, and these two points let a checkpoint recognise the simulator.
        target.evaluate(np.stack([point, point + 0.1 / np.sqrt(len(point))]), np.arange(2))
        differences, here = Differences.measured(gaps, len(point), self.step, target.rng), gaps(point[None])[0]
        origin = Linearisation(point, here, differences.jacobian(gaps, point, here))
        waiting = [(_distance(origin, cut), i) for i, cut in enumerate(cuts)]
        waiting.sort(key=lambda entry: np.nan_to_num(entry[0], nan=np.inf))
        return replace(self, differences=differences, origin=origin, waiting=tuple(waiting))

    def _continued(self, target: Target, cuts: list[Array]) -> Self:
        assert self.origin is not None and self.differences is not None
        if len(self.found) >= MOST_POINTS:
            return replace(self, done=True, is_complete=False)
        if self.waiting:
            (seeming, cut), state = self.waiting[0], replace(self, waiting=self.waiting[1:])
            single = [special.ndtr(-x.limits[0]) for x in self.found if len(x.limits) == 1]
            if special.ndtr(-0.7 * seeming) < NEGLIGIBLE * max(single, default=0):
                return state
            start = self.origin
            if np.isnan(seeming):  # The gradient vanishes at the origin, or the linearised conditions cannot all hold.
                start = self._linearised(target, target.rng.standard_normal(target.problem.dim))
            # A cut set whose conditions contradict each other at two points is taken to be empty.
            is_empty = bool(
                np.isnan(seeming) and np.isnan(_distance(start, cuts[cut])) and start.slopes[cuts[cut]].any()
            )
            return state._searched(target, cuts, cut, start) or replace(
                state, is_complete=self.is_complete and is_empty
            )
        unexplained, dim = [(u, gaps) for u, gaps in self.failures if self._shortfall(u) > OUTSIDE], target.problem.dim
        left = self.idle_since + PATIENCE[target.problem.costly] - target.context.ledger.visits
        can_search = not self.returns or left > GRADIENTS * (dim + 1)
        if unexplained and can_search:
            u, gaps = max(unexplained, key=lambda failure: self._shortfall(failure[0]) / np.linalg.norm(failure[0]))
            state = replace(self, failures=tuple(x for x in unexplained if x[0] is not u), returns=self.returns + 1)
            cut = int(np.nanargmin([gaps[cut].max() for cut in cuts]))
            return state._searched(target, cuts, cut, self._linearised(target, u, gaps)) or state
        distance = min((x.limits.max(initial=-np.inf) for x in self.found), default=4.0)
        size = min(WIDE_DRAWS[target.problem.costly], block_size(dim))
        if distance < 0 or not can_search or self.has_drawn and left < size + GRADIENTS * (dim + 1):
            return replace(self, done=True)
        u = max(1.3, 0.8 * distance) * target.rng.standard_normal((size, dim))
        gaps = _gaps(target, u)
        failed = np.any([(gaps[:, cut] <= 0).all(axis=1) for cut in cuts], axis=0)
        return replace(self, failures=tuple(zip(u[failed], gaps[failed], strict=True)), has_drawn=True)

    def _linearised(self, target: Target, point: Array, here: Array | None = None) -> Linearisation:
        assert self.differences is not None
        here = _gaps(target, point[None])[0] if here is None else here
        return Linearisation(point, here, self.differences.jacobian(partial(_gaps, target), point, here))

    def _shortfall(self, u: Array) -> float:
        """Return how far a point is outside the nearest of the polytopes."""
        return min((float((x.limits - x.normals @ u).max(initial=-np.inf)) for x in self.found), default=10.0)

    def _searched(self, target: Target, cuts: list[Array], index: int, start: Linearisation) -> Self | None:
        """Search one cut set, and add its point if that is new. Return None if the search does not converge."""
        assert self.origin is not None and self.differences is not None
        cut, tolerance = cuts[index], TOLERANCE[target.problem.costly]

        def is_known(u: Array) -> bool:
            own = (x.point for x in self.found if x.cut == index)
            return any(np.linalg.norm(u - point) < NEAR * max(np.linalg.norm(point), 1) for point in own)

        # If a lone condition holds at the origin, its design point is the nearest one at which it does not.
        sign = -1 if len(cut) == 1 and self.origin.gaps[cut[0]] < 0 else 1
        start = Linearisation(start.point, sign * start.gaps, sign * start.slopes)
        end = nearest_point(lambda u: sign * _gaps(target, u), self.differences, start, cut, tolerance, is_known)
        if end is None or is_known(end.point):
            return None if end is None else self
        end = Linearisation(end.point, sign * end.gaps, sign * end.slopes)
        distances = end.gaps / np.linalg.norm(end.slopes, axis=1)
        slack = 3 * tolerance + 8 * self.differences.noise + self.differences.angle(len(end.point))
        if (spaces := end.half_spaces(cut)) is None or not (sign * distances[cut] < slack).all():
            return None
        _, normals, limits = spaces
        point = end.point
        if len(cut) == len(limits) == 1:  # Step onto the surface. Its normal there is nearer the point's direction.
            point = point + distances[cut[0]] * normals[0]
            if (distance := np.linalg.norm(point)) > 0.1:
                normals, limits = sign * point[None] / distance, np.array([sign * distance])
        is_inner = any((distances[other] < -slack).all() for other in cuts)
        found = (*self.found, JointPoint(index, point, normals, limits, is_inner))
        return replace(self, found=found, idle_since=target.context.ledger.visits, returns=0, has_drawn=False)
