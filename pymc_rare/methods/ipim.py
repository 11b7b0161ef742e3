"""The interacting particle integration method (Paredes et al., 2022, algorithm 2)."""

from dataclasses import dataclass
from typing import Any

from pymc_rare.checks import check_count
from pymc_rare.engine.method import Method
from pymc_rare.engine.study import Study
from pymc_rare.methods.subset import Subset
from pymc_rare.smc.schedules import Adaptive
from pymc_rare.smc.study import AdaptiveStudy


@dataclass(frozen=True)
class InteractingPIM(Method):
    """Keeps the best ``1 / splitting`` of each level, and makes ``splitting`` new states from each.

    Where values tie, a level grows as in ``Subset``.
    """

    splitting: int = 5

    _name = "ipim"

    def __post_init__(self) -> None:
        check_count("splitting", self.splitting, 2)

    @property
    def _schedule(self) -> Adaptive:
        return Adaptive(1 / int(self.splitting), Subset.tol, reuse_seeds=False)

    def _study(self, **shared: Any) -> Study:
        return AdaptiveStudy(schedule=self._schedule, **shared)
