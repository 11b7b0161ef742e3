"""Put the branches of a compound event on one scale, so that splitting does not favour one over another.

A branch is one comparison, and its gap g is at most 0 where it holds. Dividing each gap by its typical size removes
units. Where branches are joined by "or" that is not enough: a heavy-tailed branch seems far from failure in the early
levels, and loses its particles there. So each branch gets a small splitting run of its own, and its score becomes

    1 - log F(g) / log F(0),

for the gap's distribution function F. Equally likely branches are then equally common at every level. The method is
this project's own. ``model/events/gates.py`` gives discrete components the same score.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymc_rare.arrays import Array
from pymc_rare.engine.task import Task
from pymc_rare.kernels.acs import ACSKernel
from pymc_rare.problem.base import BranchScaling, Problem
from pymc_rare.problem.target import Context, Target
from pymc_rare.smc.schedules import AdaptiveSchedule
from pymc_rare.smc.splitting import Splitting
from pymc_rare.smc.tempering import Tempering
from pymc_rare.tags import saved

PARTICLES, KNOTS = 100, 48
#: How many groups keep their failures, for a method that fits a proposal.
KEPT_GROUPS = 4
#: A branch's run gives up at DEPTH times the largest branch probability so far, clipped between DEEPEST and SHALLOWEST.
#: The upper limit is needed because a branch under an "and" can be far likelier than the event.
DEPTH, DEEPEST, SHALLOWEST = 1e-8, 1e-30, 1e-15


def unit_scaling(problem: Problem) -> BranchScaling | None:
    """Return the scaling that leaves every gap as it is."""
    if problem.branches is None:
        return None
    table = np.zeros((problem.branches.group.max() + 1, KNOTS))
    return BranchScaling(np.ones(len(problem.branches.group)), table, table)


def _units(gaps: Array) -> Array:
    """Return each branch's typical distance from failure, or its spread if that is larger."""
    low, middle, high = np.quantile(np.clip(gaps, -1e300, 1e300), [0.16, 0.5, 0.84], axis=0)
    units = np.maximum(np.abs(middle), np.minimum(middle - low, high - middle))
    return np.where((units > 0) & (units < 1e300), units, 1.0)


@saved("branch_scaling_fit")
@dataclass(frozen=True, kw_only=True)
class BranchScalingFit(Task):
    """Finds a ``BranchScaling``. A stage is a level of one group's run."""

    scaling: BranchScaling
    tempering: Tempering | None
    measured: bool = False  #: Whether the units are known.
    group: int = 0
    run: Splitting | None = None
    likeliest: float = 0.0  #: The largest probability of any group so far.
    #: Of the likeliest groups: the probability, and particles that hold.
    failures: tuple[tuple[float, Array], ...] = ()

    def status(self) -> tuple[str, float]:
        return f"branch {self.group + 1}", self.run.mass if self.run else 1.0

    def advance(self, context: Context) -> Self:
        branches = context.problem.branches
        assert branches is not None
        if self.tempering and not self.tempering.done:
            return replace(self, tempering=self.tempering.advance(context))
        if not self.measured:
            return replace(
                self._with_units(context), measured=True, done=not (branches.alternatives and branches.competing)
            )
        floor = np.clip(DEPTH * self.likeliest, DEEPEST, SHALLOWEST)
        run = self.run or Splitting(
            size=PARTICLES,
            schedule=AdaptiveSchedule(p0=0.15, tol=0.4, floor=floor, effort=4),
            kernel=ACSKernel(),
            scaling=self.scaling,
            group=self.group,
            tempering=self.tempering,
        )
        run = run.advance(context)
        if not run.done:
            return replace(self, run=run)
        calls = sum(level.calls for level in run.levels)
        # Tables for only some groups would favour those.
        if run.stop == "budget" or calls * (len(self.scaling.knots) - self.group - 1) > 2 * context.room:
            return replace(self, scaling=replace(self.scaling, knots=0 * self.scaling.knots), done=True)
        return self._with_table(run)

    def _with_units(self, context: Context) -> Self:
        """Measure each branch's typical size on draws of the model."""
        size = min(2 * PARTICLES, context.room)
        if size < 10:
            return self
        if self.tempering is None:
            gaps = Target(context).gaps(context.rng.standard_normal((size, context.problem.dim)))
        else:
            assert self.tempering.v is not None
            gaps = Target(context, self.tempering.whitening).gaps(context.rng.permutation(self.tempering.v)[:size])
        return replace(self, scaling=replace(self.scaling, units=_units(gaps)))

    def _with_table(self, run: Splitting) -> Self:
        """Turn a group's finished run into its table of scores, and go on to the next group."""
        outcome = run.outcome()
        assert outcome is not None and outcome.curve is not None
        curve = outcome.curve[(outcome.curve.threshold > 0) & (outcome.curve.probability > 0)]
        knots, scores = self.scaling.knots.copy(), self.scaling.scores.copy()
        if len(curve.threshold) > 3 and outcome.probability < 0.5:
            # If the run never reached failure, guess log F(0) as about twice its lowest log probability.
            depth = np.log(outcome.probability) if outcome.probability else 2 * np.log(curve.probability[0]) - 5
            picked = np.linspace(0, len(curve.threshold) - 1, KNOTS - 1).round().astype(int)
            knots[self.group, 1:] = curve.threshold[picked]
            rising = 1e-3 * np.arange(1, KNOTS) / KNOTS
            scores[self.group, 1:] = np.maximum(1 - np.log(curve.probability[picked]) / depth, 0) + rising
        found = [(outcome.probability, outcome.failures.particles.u)] if outcome.failures else []
        return replace(
            self,
            failures=tuple(sorted([*self.failures, *found], key=lambda x: -x[0])[:KEPT_GROUPS]),
            scaling=replace(self.scaling, knots=knots, scores=scores),
            group=self.group + 1,
            run=None,
            likeliest=max(self.likeliest, outcome.probability),
            done=self.group + 1 == len(knots),
        )
