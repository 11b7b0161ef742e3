"""What the compiler needs to know about a univariate distribution."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_rare.arrays import Array

#: Beyond this a standard normal tail is below the smallest double.
REACH = 38.5


@dataclass(frozen=True, eq=False)
class Law:
    """A distribution as a function of one standard normal. All its functions broadcast."""

    quantile: Callable[..., Array]  #: ``(u, *parameters)`` to a value.
    valid: Callable[..., Array] | None = None  #: Whether parameters lie in their domain.
    step: Callable[..., Array] | None = None  #: ``(k, *parameters)`` to the z with x <= k just when u <= z.
    discrete: bool = False
    increasing: bool = True  #: Whether the quantile function preserves order.
    vectors: int = 0  #: How many of the last parameters have a trailing axis of their own.
    iterative: bool = False  #: Whether the quantile function is slow enough to be worth a table.
    is_table: bool = False  #: Whether its one parameter is the steps between the states 0, 1, 2 and so on.

    def latent(self, x: Array, *parameters: Array) -> Array:
        """Return the largest u that maps to at most x."""
        if self.step is not None:
            return self.step(np.floor(x), *parameters)
        low = np.full(np.shape(self.quantile(np.zeros(np.shape(x)), *parameters)), -REACH)
        width = REACH
        for _ in range(60):
            low = np.where(self.quantile(low + width, *parameters) <= x, low + width, low)
            width /= 2
        return np.where(np.abs(low) > REACH - 1, low * np.inf, low)


def positive(*positions: int) -> Callable[..., Array]:
    """Make the test that the parameters at these positions are above zero."""
    return lambda *parameters: np.all(np.broadcast_arrays(*(parameters[i] > 0 for i in positions)), axis=0)
