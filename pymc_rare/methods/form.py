"""The first- and second-order reliability methods (Hasofer and Lind, 1974).

FORM replaces the failure domain by a half-space at each design point. One at the distance β from the origin has the
probability Φ(-β), and several have that of their union. SORM first moves each half-space, to allow for the curvature
there. An intersection is replaced by the polytope of its conditions at their joint design point. Nothing here measures
the error of these approximations. ``design_points/`` has the algorithms.
"""

from dataclasses import dataclass
from numbers import Real

import numpy as np
from scipy import special

from pymc_rare.arrays import Array
from pymc_rare.design_points.differences import Differences
from pymc_rare.design_points.hlrf import DesignPointSearch
from pymc_rare.design_points.sorm import SormCorrection
from pymc_rare.design_points.surface import SurfaceCheck
from pymc_rare.design_points.system import SystemSearch
from pymc_rare.design_points.union import union_probability
from pymc_rare.engine.method import Method, Setup
from pymc_rare.engine.study import Study
from pymc_rare.engine.task import Task
from pymc_rare.estimates.run import MORE_CALLS, Run
from pymc_rare.methods.polytopes import polytopes_probability
from pymc_rare.problem.base import Problem
from pymc_rare.smc.study import SMCStudy
from pymc_rare.tags import saved

#: Design points below this share of the likeliest one's probability are dropped.
NEGLIGIBLE = 1e-4
#: The error in the direction of a gradient, due to noise, above which there is a finding.
ROUGH_ANGLE = 0.1

NOT_CONVERGED = (
    "The search for a design point did not converge, so FORM has no result. That happens on a margin with steps, "
    "corners or coarse rounding, or when the calls run out. Use method='auto'."
)
INCOMPLETE = (
    "The search for design points was incomplete, so ways of failing may be missing and the result may be too low. "
    "Use method='auto'."
)
THIN = (
    "The event stops holding shortly beyond a design point, where FORM takes it to go on, so the result may be far "
    "too high. Use method='auto'."
)
TOO_MANY = (
    "The event has too many combinations of conditions for system FORM, so it was searched as a single one, and the "
    "result may be far off. Use method='auto'."
)


def _is_series(problem: Problem) -> bool:
    return all(len(cut) == 1 for cut in problem.cut_sets or ())


@saved("form_study")
@dataclass(kw_only=True)
class FORMStudy(SMCStudy):
    """All work is the pilot's: the search for design points, a check of them, and then their indices."""

    order: int
    difference_step: float | None = None
    differences: Differences | None = None  #: As measured, if gradients are finite differences.
    on_surface: Array | None = None  #: Which half-spaces touch the limit state. The others lie within another branch.

    moves_particles = False
    improves_with_calls = False

    def pilot_task(self, problem: Problem, finished: Task | None) -> Task | None:
        if len(problem.discrete) or len(problem.informed):
            raise ValueError(
                "FORM needs a smooth limit state of continuous variables without data, and this model has "
                f"{'discrete variables' if len(problem.discrete) else 'data or potentials'}. Use method='auto'."
            )
        task: Task | None = None
        if finished is None:
            task = self._search(problem)
        elif isinstance(finished, DesignPointSearch):
            task = self._after_many_starts(finished)
        elif isinstance(finished, SystemSearch):
            task = self._after_system_search(problem, finished)
        elif isinstance(finished, SurfaceCheck):
            task = self._after_check(finished)
        else:
            assert isinstance(finished, SormCorrection)
            beta, shown = np.array(finished.beta), slice(None) if self.on_surface is None else self.on_surface
            self.design = (finished.points[shown], finished.normals[shown], beta[shown])
            self._conclude(union_probability(finished.normals, beta, self.pilot.rng), finished.notes)
        return task and self.assign(self.pilot, task, self.request.draws, 1.0)

    def _has_cheap_gradients(self, problem: Problem) -> bool:
        return problem.differentiable and self.difference_step is None and _is_series(problem)

    def _search(self, problem: Problem) -> Task:
        self.notes += (TOO_MANY,) * (problem.cut_sets is None)
        if not self._has_cheap_gradients(problem):
            return SystemSearch(step=self.difference_step)
        starts = self.pilot.rng.standard_normal((200, problem.dim))
        starts[0] = 0
        return DesignPointSearch(
            columns=np.arange(problem.dim),
            starts=starts,
            tolerance=1e-4,
            iterations=200,
            step=1e-6,
            min_distance=0.05,
            units=self.scaling.units if self.scaling else 1.0,
        )

    def _after_many_starts(self, search: DesignPointSearch) -> Task | None:
        if search.points is None or search.normals is None or not len(search.points):
            self.notes += (NOT_CONVERGED,)
            return None
        self.notes += (INCOMPLETE,) * (search.converged_share < 0.5 or search.new_mass_share > 0.15)
        return self._check(search.points, search.normals)

    def _after_system_search(self, problem: Problem, search: SystemSearch) -> Task | None:
        found, self.differences = search.found, search.differences
        if self.differences is not None and self.differences.angle(problem.dim) > ROUGH_ANGLE:
            self.notes += (
                f"The margin's noise is worth {self.differences.noise:.1g} standard deviations of the inputs, which is "
                f"too much for gradients with a step of {self.differences.step:.1g}, so the result is rough at best. "
                "Use method='auto'.",
            )
        if not found:
            self.notes += (NOT_CONVERGED,)
            return None
        self.notes += (INCOMPLETE,) * (not search.is_complete)
        if _is_series(problem) and all(len(x.limits) for x in found):
            return self._check(np.array([x.point for x in found]), np.concatenate([x.normals for x in found]))
        points = np.array([x.point for x in found if not x.is_inner and x.point.any()]).reshape(-1, problem.dim)
        if len(points):
            beta = np.sort(np.linalg.norm(points, axis=1))
            points = points[np.argsort(np.linalg.norm(points, axis=1))]
            self.design = (points, points / beta[:, None], beta)
        notes = (
            "SORM has no correction for an intersection, so this is a first-order result. Use method='auto' to allow "
            "for curvature.",
        ) * (self.order == 2)
        self._conclude(polytopes_probability([(x.normals, x.limits) for x in found], self.pilot.rng), notes)
        return None

    def _check(self, points: Array, normals: Array) -> Task:
        """Return the check of those design points that are not negligible, likeliest first."""
        log_mass = special.log_ndtr(-(points * normals).sum(axis=1))
        order = np.argsort(-log_mass)
        order = order[log_mass[order] > log_mass.max() + np.log(NEGLIGIBLE)]
        if log_mass.max() > np.log(0.5) and len(order) > 1:
            self.notes += (
                "The system fails with every input at its median, and is safe in several separate regions. FORM "
                "cannot combine those, so the result may be far off. Use method='auto'.",
            )
        distance = 0.01 + 8 * self.differences.noise if self.differences else 0.001
        return SurfaceCheck(points=points[order], normals=normals[order], distance=distance)

    def _after_check(self, check: SurfaceCheck) -> Task | None:
        if check.fails is None:
            self.notes += (
                f"The calls ran out before the design points could be checked, so FORM has no result. {MORE_CALLS}",
            )
            return None
        before, beyond, far = check.fails.T
        if not (beyond & ~before).any():
            self.notes += (NOT_CONVERGED,)
            return None
        self.notes += (INCOMPLETE,) * (not beyond.all()) + (THIN,) * (not far[beyond].all())
        self.on_surface, known = ~before[beyond], self.differences or Differences(1e-5, 0.0)
        points, normals = check.points[beyond], check.normals[beyond]
        return SormCorrection(points=points, normals=normals, order=self.order, step=known.step, noise=known.noise)

    def _conclude(self, probability: float, notes: tuple[str, ...]) -> None:
        self.chains[0].run = Run(probability, np.nan, 0.0, 1.0, 1, exact_interval=(np.nan, np.nan), notes=notes)

    def scales_branches(self, problem: Problem) -> bool:
        return problem.branches is not None and len(problem.branches.group) > 16 and self._has_cheap_gradients(problem)

    def first_size(self, problem: Problem) -> int:
        return 0


@dataclass(frozen=True)
class FORM(Method):
    """An approximation from design points, without an error bar or draws.

    The result's group ``design_points`` holds the variables at each point, and ``importance_factors`` each
    variable's share of the squared reliability index there.

    Parameters
    ----------
    order
        1 for FORM, 2 for SORM.
    difference_step
        The step of finite differences, in standard deviations of the inputs. By default it is chosen from the
        measured noise of the margin, and a plain graph has exact gradients.

    Examples
    --------
    >>> with pm.Model():
    ...     load = pm.Normal("load", 10, 2)
    ...     idata = pm.sample_rare(load > 18, method=pmr.FORM(), random_seed=1)
    >>> print(f"{pmr.estimate(idata).beta:.2f}")
    4.00
    """

    order: int = 1
    difference_step: float | None = None

    _name, _takes_step, _takes_fixed_draws = "form", False, False

    def __post_init__(self) -> None:
        if self.order not in (1, 2) or isinstance(self.order, bool):
            raise ValueError(f"order must be 1 for FORM or 2 for SORM, not {self.order!r}.")
        step = self.difference_step
        if step is not None and (isinstance(step, bool) or not isinstance(step, Real) or not 0 < float(step) <= 1):
            raise ValueError(f"difference_step is in standard deviations, above 0 and at most 1, not {step!r}.")

    @property
    def _smooth(self) -> bool:
        return True  # Only for the branches of a union, each of which is searched on its own.

    def _study(self, setup: Setup) -> Study:
        step = self.difference_step and float(self.difference_step)
        return setup.study(FORMStudy, order=int(self.order), difference_step=step)
