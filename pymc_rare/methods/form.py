"""First- and second-order reliability methods (Hasofer and Lind, 1974; Hohenbichler and Rackwitz, 1988).

The failure domain is replaced by a half-space at each design point, and the probability is that of their
union. At second order each half-space is moved to hold the probability of the paraboloid with the same
curvatures. Nothing here measures the error of either approximation.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import linalg, special

from pymc_rare.arrays import Array, normal_between
from pymc_rare.methods.design import DesignSearch, Slopes
from pymc_rare.methods.run import Run
from pymc_rare.methods.settings import Method
from pymc_rare.methods.study import Study
from pymc_rare.methods.task import Task
from pymc_rare.problem import Problem
from pymc_rare.tags import saved
from pymc_rare.target import Context, Target

#: Design points below this share of the likeliest one's probability are dropped.
NEGLIGIBLE = 1e-4


def union_probability(normals: Array, beta: Array, rng: np.random.Generator, draws: int = 50_000) -> float:
    """Return the probability of a union of half-spaces, by sampling each in proportion (Owen et al., 2019)."""
    each = special.ndtr(-beta)
    if len(beta) == 1:
        return float(each[0])
    normals = np.linalg.qr(normals.T).R.T
    draws = min(draws, 5_000_000 // len(beta))
    which = np.searchsorted(np.cumsum(each), (np.arange(draws) + 0.5) / draws * each.sum())
    x = rng.standard_normal((draws, normals.shape[1]))
    along = (x * normals[which]).sum(axis=1)
    x += (normal_between(along, beta[which], np.array(np.inf)) - along)[:, None] * normals[which]
    return float(each.sum() * np.mean(1 / np.maximum((x @ normals.T >= beta).sum(axis=1), 1)))


@saved("sorm_correction")
@dataclass(frozen=True, kw_only=True)
class Curving(Task):
    """A stage finds one design point's reliability index, corrected for its curvatures if asked."""

    points: Array
    normals: Array
    order: int
    beta: tuple[float, ...] = ()
    notes: tuple[str, ...] = ()

    def advance(self, context: Context) -> Self:
        target, dim = Target(context, plain=True), context.problem.dim
        point, normal = self.points[len(self.beta)], self.normals[len(self.beta)]
        beta, notes = float(point @ normal), self.notes
        slopes = Slopes(target, np.arange(dim), 1e-5)
        if self.order == 2 and dim > 1:
            if target.room < 2 * dim * slopes.cost:
                notes += ("The calls ran out before the curvatures were measured, so this is a first-order result.",)
            else:
                beta, note = _second_order(slopes, point, normal, beta)
                notes += note
        return replace(self, beta=(*self.beta, beta), notes=notes, done=len(self.beta) + 1 == len(self.points))


def _second_order(slopes: Slopes, point: Array, normal: Array, beta: float) -> tuple[float, tuple[str, ...]]:
    tangents, h = linalg.null_space(normal[None]).T, 0.01
    _, slope = slopes(point + h * np.concatenate([[0 * point], tangents, -tangents]))
    hessian = (slope[1 : len(point)] - slope[len(point) :]) @ tangents.T / (2 * h * np.linalg.norm(slope[0]))
    # The correction holds for the side of the surface that is away from the origin.
    sign, distance = np.sign(beta) or 1.0, abs(beta)
    hazard = np.exp(-(distance**2) / 2 - special.log_ndtr(-distance)) / np.sqrt(2 * np.pi)
    factors = 1 + sign * hazard * np.linalg.eigvalsh((hessian + hessian.T) / 2)
    if not factors.min() > 0.05:
        return beta, (
            "The failure surface curves round the origin too strongly for a second-order correction, so the result "
            "is first-order and may be far too low. Use a sampling method.",
        )
    log_tail = min(special.log_ndtr(-distance) - np.log(factors).sum() / 2, -1e-12)
    return float(-sign * special.ndtri_exp(log_tail)), ()


@saved("form_study")
@dataclass(kw_only=True)
class FormStudy(Study):
    order: int

    moves = False

    def pilot_task(self, problem: Problem, finished: Task | None) -> Task | None:
        if len(problem.discrete) or len(problem.informed):
            raise ValueError(
                "FORM needs a smooth limit state of continuous variables without data, and this model has "
                f"{'discrete variables' if len(problem.discrete) else 'data or potentials'}. Use method='auto'."
            )
        if finished is None:
            starts = self.pilot.rng.standard_normal((200, problem.dim))
            starts[0] = 0
            search = DesignSearch(
                columns=np.arange(problem.dim),
                starts=starts,
                tolerance=1e-4,
                iterations=200,
                step=1e-6,
                distinct=0.05,
                units=self.calibration.units if self.calibration else 1.0,
            )
            return self.assign(self.pilot, search, self.request.draws, 1.0)
        if isinstance(finished, Curving):
            probability = union_probability(finished.normals, np.array(finished.beta), self.pilot.rng)
            self.design = (finished.points, finished.normals, np.array(finished.beta))
            self.chains[0].run = Run(probability, np.nan, 0.0, 1.0, 1, exact=(np.nan, np.nan), notes=finished.notes)
            return None
        assert isinstance(finished, DesignSearch)
        if finished.points is None or finished.normals is None or finished.log_mass is None or not len(finished.points):
            self.notes += (
                "The search for a design point did not converge. FORM needs a smooth margin; use method='auto'.",
            )
            return None
        if finished.settled < 0.5 or finished.fresh > 0.15:
            self.notes += (
                "The search for design points was incomplete, so ways of failing may be missing. Use method='auto'.",
            )
        order = np.argsort(-finished.log_mass)
        order = order[finished.log_mass[order] > finished.log_mass.max() + np.log(NEGLIGIBLE)]
        if (finished.points[order] * finished.normals[order]).sum(axis=1).min() < 0 and len(order) > 1:
            self.notes += ("The median point fails, and the safe set has several design points. Use method='auto'.",)
        task = Curving(points=finished.points[order], normals=finished.normals[order], order=self.order)
        return self.assign(self.pilot, task, self.request.draws, 1.0)

    def calibrates(self, problem: Problem) -> bool:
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

    def _study(self, **shared: Any) -> Study:
        return FormStudy(order=int(self.order), **shared)
