"""The log weight of a model's data, as a function of the informed columns alone."""

from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pymc_rare.arrays import Array
from pymc_rare.model.gradients import differentiated, gradient
from pymc_rare.model.graph.basic import is_opaque, operations
from pymc_rare.model.lowering.columns import Columns
from pymc_rare.model.numeric.program import Program, Session
from pymc_rare.problem.modes import Regions


class Likelihood:
    """The events of one model share it, so that its programs are built once."""

    def __init__(self, columns: Columns, log_weight: Variable | None) -> None:
        weights = [] if log_weight is None else [log_weight]
        self.program, self.columns = Program(columns.inputs, weights), columns
        self.is_opaque = any(map(is_opaque, operations(weights)))
        self._region: tuple[Regions, int] | None = None

    def within(self, regions: Regions, region: int) -> "Likelihood":
        """Return the likelihood that is 0 outside one region."""
        confined = copy(self)
        confined._region = regions, region
        return confined

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_gradient"}

    def __call__(self, x: Array, cache: dict[bytes, Array]) -> Array:
        if not self.program.outputs or not len(x):
            return np.zeros(len(x))
        [weight] = self.program(self.columns.split(x), len(x), Session(cache))
        return self._where_possible(x, weight)

    def _where_possible(self, x: Array, weight: Array) -> Array:
        """As in pm.sample, a point where the density cannot be computed is never accepted."""
        inside = self._region is None or self._region[0].of(x) == self._region[1]
        return np.where(np.isfinite(weight) & inside, weight, -np.inf)

    @cached_property
    def _gradient(self) -> Program | None:
        outputs = self.program.outputs
        if self.is_opaque or not outputs or self.columns.discrete_variables(outputs):
            return None
        return differentiated(outputs[0], self.columns)

    @property
    def is_smooth(self) -> bool:
        """Whether it has a gradient, and no discrete variable makes it jump."""
        return self._gradient is not None

    def with_gradient(self, x: Array) -> tuple[Array, Array]:
        weight, slope = gradient(self._gradient, self.columns, x)
        return self._where_possible(x, weight), slope
