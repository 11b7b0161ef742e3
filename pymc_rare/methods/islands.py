"""The law of a model's parameters given failure, by island particle MCMC. See ``smc/islands.py``."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pymc_rare.arrays import Array
from pymc_rare.checks import check_count, check_thresholds
from pymc_rare.engine.method import Method, Setup
from pymc_rare.engine.study import Study
from pymc_rare.engine.task import Estimator
from pymc_rare.problem.base import Problem
from pymc_rare.smc.islands import IslandSplitting
from pymc_rare.smc.study import SMCStudy
from pymc_rare.tags import saved


@saved("islands_study")
@dataclass(kw_only=True)
class IslandsStudy(SMCStudy):
    """Every chain runs ``IslandSplitting`` with ``draws`` islands."""

    outer: Array
    particles: int
    parameter_moves: int
    given: tuple[float, ...]

    statistic = "conditional_probability"

    def effort(self, size: int) -> int:
        return 10 * size * self.particles * max(1, self.parameter_moves)

    def largest_block(self, problem: Problem) -> int:
        return self.request.draws

    def main_task(self, problem: Problem, size: int) -> Estimator:
        return IslandSplitting(
            size=max(size, 2),
            outer=self.outer,
            particles=self.particles,
            moves=self.parameter_moves,
            given=self.given,
            scaling=self.scaling,
            tempering=self.tempering(problem),
        )


@dataclass(frozen=True)
class Islands(Method):
    """The law of some parameters given failure, from ``draws`` islands a chain, with a draw from each.

    ``sample_stats.conditional_probability`` holds an unbiased estimate of P(failure | parameters) for each draw.

    Parameters
    ----------
    parameters
        Free variables of the model, or their names. They must include every variable that data inform and
        that the event uses.
    particles
        Particles per island.
    thresholds
        Falling thresholds of the margin; 0 is added if it is missing. By default they are adaptive.
    moves
        Proposals of new parameters per island and threshold.

    Examples
    --------
    >>> with pm.Model():
    ...     mean = pm.Normal("mean", 10, 1)
    ...     event = pm.Normal("load", mean, 2) > 18
    ...     idata = pm.sample_rare(event, method=pmr.Islands([mean], particles=30), draws=200, random_seed=1)
    >>> print(f"{idata.posterior['mean'].mean():.0f}")
    12
    """

    parameters: Sequence[Any]
    particles: int = 100
    thresholds: Sequence[float] | None = None
    moves: int = 4

    _name, _takes_step, _takes_fixed_draws = "islands", False, False

    def __post_init__(self) -> None:
        given = self.parameters if isinstance(self.parameters, list | tuple) else [self.parameters]
        names = tuple(getattr(x, "name", x) for x in given)
        if not names or not all(isinstance(name, str) for name in names):
            raise ValueError(
                f"parameters must list free variables of the model, or their names; got {self.parameters!r}."
            )
        object.__setattr__(self, "parameters", names)
        object.__setattr__(self, "thresholds", check_thresholds("thresholds", self.thresholds))
        check_count("particles", self.particles, 2)
        check_count("moves", self.moves, 0)

    @property
    def _smooth(self) -> bool:
        return self.thresholds is None

    @property
    def _particles_per_draw(self) -> int:
        return int(self.particles)

    def _study(self, setup: Setup) -> Study:
        return setup.study(
            IslandsStudy,
            outer=setup.parameter_columns(self.parameters),
            particles=int(self.particles),
            parameter_moves=int(self.moves),
            given=() if self.thresholds is None else tuple(dict.fromkeys([*self.thresholds, 0.0])),
        )
