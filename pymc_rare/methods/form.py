"""The first- and second-order reliability methods (Hasofer and Lind, 1974).

FORM replaces the failure domain by a half-space at each design point. One at the distance β from the origin has the
probability Φ(-β), and several have that of their union. SORM first moves each half-space, to allow for the curvature
there. Nothing here measures the error of either approximation. ``design_points/`` has the three algorithms.
"""

from dataclasses import dataclass

import numpy as np

from pymc_rare.design_points.hlrf import DesignPointSearch
from pymc_rare.design_points.sorm import SormCorrection
from pymc_rare.design_points.union import union_probability
from pymc_rare.engine.method import Method, Setup
from pymc_rare.engine.study import Study
from pymc_rare.engine.task import Task
from pymc_rare.estimates.run import Run
from pymc_rare.problem.base import Problem
from pymc_rare.smc.study import SMCStudy
from pymc_rare.tags import saved

#: Design points below this share of the likeliest one's probability are dropped.
NEGLIGIBLE = 1e-4


@saved("form_study")
@dataclass(kw_only=True)
class FORMStudy(SMCStudy):
    """All work is the pilot's: the search for design points, then their indices."""

    order: int

    moves_particles = False

    def pilot_task(self, problem: Problem, finished: Task | None) -> Task | None:
        if len(problem.discrete) or len(problem.informed):
            raise ValueError(
                "FORM needs a smooth limit state of continuous variables without data, and this model has "
                f"{'discrete variables' if len(problem.discrete) else 'data or potentials'}. Use method='auto'."
            )
        if finished is None:
            starts = self.pilot.rng.standard_normal((200, problem.dim))
            starts[0] = 0
            search = DesignPointSearch(
                columns=np.arange(problem.dim),
                starts=starts,
                tolerance=1e-4,
                iterations=200,
                step=1e-6,
                min_distance=0.05,
                units=self.scaling.units if self.scaling else 1.0,
            )
            return self.assign(self.pilot, search, self.request.draws, 1.0)
        if isinstance(finished, SormCorrection):
            probability = union_probability(finished.normals, np.array(finished.beta), self.pilot.rng)
            self.design = (finished.points, finished.normals, np.array(finished.beta))
            self.chains[0].run = Run(
                probability, np.nan, 0.0, 1.0, 1, exact_interval=(np.nan, np.nan), notes=finished.notes
            )
            return None
        assert isinstance(finished, DesignPointSearch)
        if finished.points is None or finished.normals is None or finished.log_mass is None or not len(finished.points):
            self.notes += (
                "The search for a design point did not converge. FORM needs a smooth margin; use method='auto'.",
            )
            return None
        if finished.converged_share < 0.5 or finished.new_mass_share > 0.15:
            self.notes += (
                "The search for design points was incomplete, so ways of failing may be missing. Use method='auto'.",
            )
        order = np.argsort(-finished.log_mass)
        order = order[finished.log_mass[order] > finished.log_mass.max() + np.log(NEGLIGIBLE)]
        if (finished.points[order] * finished.normals[order]).sum(axis=1).min() < 0 and len(order) > 1:
            self.notes += ("The median point fails, and the safe set has several design points. Use method='auto'.",)
        task = SormCorrection(points=finished.points[order], normals=finished.normals[order], order=self.order)
        return self.assign(self.pilot, task, self.request.draws, 1.0)

    def scales_branches(self, problem: Problem) -> bool:
        return problem.branches is not None and len(problem.branches.group) > 16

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
    """

    order: int = 1

    _name, _takes_step = "form", False

    def __post_init__(self) -> None:
        if self.order not in (1, 2) or isinstance(self.order, bool):
            raise ValueError(f"order must be 1 for FORM or 2 for SORM, not {self.order!r}.")

    @property
    def _smooth(self) -> bool:
        return True  # Only for the branches of a union, each of which is searched on its own.

    def _study(self, setup: Setup) -> Study:
        return setup.study(FORMStudy, order=int(self.order))
