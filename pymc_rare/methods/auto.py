"""The default method."""

from dataclasses import dataclass
from typing import Any

from pymc_rare.methods.schedules import Adaptive
from pymc_rare.methods.settings import Method
from pymc_rare.methods.study import Study
from pymc_rare.methods.subset import AdaptiveStudy, Subset


@dataclass(kw_only=True)
class AutoStudy(AdaptiveStudy):
    uses_all = True


@dataclass(frozen=True)
class Auto(Method):
    """Subset simulation that uses all of ``max_calls``."""

    _name = "auto"

    def _study(self, **shared: Any) -> Study:
        return AutoStudy(schedule=Adaptive(Subset.p0, Subset.tol), **shared)
