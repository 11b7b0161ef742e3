"""Adaptive-effort subset simulation (Au and Beck, 2001; Chan, 2024, chapter 4)."""

from dataclasses import dataclass, replace
from typing import Any

from pymc_rare.methods.schedules import Adaptive
from pymc_rare.methods.settings import Method, check_fraction, check_number
from pymc_rare.methods.study import Study
from pymc_rare.methods.task import Sized
from pymc_rare.problem import Problem
from pymc_rare.tags import saved


@saved("adaptive_splitting_study")
@dataclass(kw_only=True)
class AdaptiveStudy(Study):
    """Every chain runs splitting with adaptive levels."""

    schedule: Adaptive

    def main_task(self, problem: Problem, size: int) -> Sized:
        known = self.estimate()
        schedule = replace(self.schedule, expected=known.probability) if known else self.schedule
        return self.splitting(problem, size, schedule)


@dataclass(frozen=True)
class Subset(Method):
    """Adaptive-effort subset simulation; plain subset simulation when no values tie.

    Parameters
    ----------
    p0
        The conditional probability that each level aims at.
    tol
        Where values tie, a level grows until ``tol * p0 * draws`` of its particles pass.
    """

    p0: float = 0.1
    tol: float = 0.5

    _name = "subset"

    def __post_init__(self) -> None:
        check_fraction("p0", self.p0)
        check_number("tol", self.tol, lambda x: 0 < x <= 1, "a number above 0 and at most 1")

    def _study(self, **shared: Any) -> Study:
        return AdaptiveStudy(schedule=Adaptive(float(self.p0), float(self.tol)), **shared)
