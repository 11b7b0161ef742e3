"""A table of polynomials in place of a quantile function that iterates, for parameters that are constant.

Each short panel of the standard normal gets a Chebyshev interpolant, whose last coefficients bound
its error. The function itself serves in panels where that is too large, and beyond the table.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev

from pymc_rare.arrays import Array

EDGE, PANELS, NODES = 8.0, 64, 12
#: The error that a panel may have, as a shift of the standard normal.
TOLERANCE = 1e-10
#: The most sets of parameters that are tabulated for one variable.
MOST_TABLES = 2048


class QuantileTable:
    """A quantile function at fixed parameters, which are aligned with the normals of one particle."""

    def __init__(self, quantile: Callable[..., Array], parameters: Sequence[Array]) -> None:
        columns = np.stack(np.broadcast_arrays(*parameters), axis=-1).astype(float)
        self.quantile = quantile
        self.distinct, which = np.unique(columns.reshape(-1, len(parameters)), axis=0, return_inverse=True)
        self.which = which.reshape(columns.shape[:-1])

    @cached_property
    def _coefficients(self) -> Array:
        """A row for each power. A column for each panel of each table, with one of NaN at both ends of a table."""
        nodes, width = chebyshev.chebpts1(NODES), 2 * EDGE / PANELS
        u = (np.arange(PANELS)[:, None] + (nodes + 1) / 2) * width - EDGE
        x = self.quantile(np.tile(u, (len(self.distinct), 1, 1)), *self.distinct.T[..., None, None])
        centre = x[..., NODES // 2]
        series = (x - centre[..., None]) @ np.linalg.inv(chebyshev.chebvander(nodes, NODES - 1)).T
        slope = (np.diff(x) / np.diff(u)).min(axis=-1)
        accurate = np.abs(series[..., -2:]).max(axis=-1) < TOLERANCE * slope
        powers = series @ np.array([np.pad(chebyshev.cheb2poly(row), (0, NODES))[:NODES] for row in np.eye(NODES)])
        powers[..., 0] += centre
        powers[~accurate] = np.nan
        return np.pad(powers, [(0, 0), (1, 1), (0, 0)], constant_values=np.nan).reshape(-1, NODES).T.copy()

    def __call__(self, u: Array) -> Array:
        position = np.fmin(np.fmax((u + EDGE) * (PANELS / (2 * EDGE)) + 1, 0), PANELS + 1)
        panel = position.astype(np.intp)
        within, index = 2 * (position - panel) - 1, panel + self.which * (PANELS + 2)
        x = self._coefficients[-1].take(index)
        for row in self._coefficients[-2::-1]:
            x *= within
            x += row.take(index)
        if (missing := np.isnan(x)).any():
            x[missing] = self.quantile(u[missing], *self.distinct[index[missing] // (PANELS + 2)].T)
        return x


def tabulated(quantile: Callable[..., Array], parameters: Sequence[Array]) -> QuantileTable | None:
    """Return the table of a quantile function, unless it would be too large."""
    table = QuantileTable(quantile, parameters)
    return table if 0 < len(table.distinct) <= MOST_TABLES else None
