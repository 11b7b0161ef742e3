"""What the settings objects of all methods share, and how one becomes a study."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np

from pymc_rare.arrays import Array
from pymc_rare.engine.budget import Request
from pymc_rare.engine.study import Chain, Study
from pymc_rare.kernels.base import Kernel
from pymc_rare.problem.base import Problem


@dataclass(frozen=True)
class Setup:
    """What a method is given to start its study from."""

    request: Request
    generators: Sequence[np.random.Generator]  #: The pilot's, then each chain's.
    kernel: Kernel
    #: From the names of some of the model's variables to the columns that must stay fixed to hold them fixed.
    parameter_columns: Callable[[Sequence[str]], Array]
    problem: Problem
    workers: int = 1  #: How many calls of a black box can run at once.

    def study(self, kind: type[Study], **own: Any) -> Study:
        """Make a study of this class, given the fields that it adds to those of ``Study``."""
        pilot, *chains = map(Chain, self.generators)
        return kind(request=self.request, pilot=pilot, chains=chains, kernel=self.kernel, **own)


@dataclass(frozen=True)
class Method(ABC):
    """The settings of a method. Its fields are public, and everything else has an underscore."""

    #: What ``method=`` and the result call it.
    _name: ClassVar[str]
    #: Whether ``step=`` applies.
    _takes_step: ClassVar[bool] = True
    #: Whether the default move is the portfolio of fitted proposals. Otherwise it is aCS.
    _fits_moves: ClassVar[bool] = False
    #: Whether ``methods/routes.py`` chooses how it meets data. Otherwise it always tempers its own particles.
    _is_routed: ClassVar[bool] = False
    #: Whether it can run over draws that are used as they are, and have their error added to its own.
    _takes_fixed_draws: ClassVar[bool] = True

    @property
    def _smooth(self) -> bool:
        """Whether the method can follow a score other than the margin."""
        return self._takes_step

    @property
    def _particles_per_draw(self) -> int:
        """How many particles a chain holds in memory for each of its draws."""
        return 1

    @abstractmethod
    def _study(self, setup: Setup) -> Study:
        """Make the method's study."""

    def _values(self) -> dict[str, Any]:
        """Return the settings as plain values, for results and checkpoints."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value.item() if isinstance(value, np.generic) else value for name, value in values.items()}
