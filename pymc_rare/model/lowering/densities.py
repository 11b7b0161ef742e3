"""Find the law of a univariate distribution that has no rule here, from PyMC's ``logcdf`` or ``logp``.

What is found is tried at a few values of the parameters. A density that ties its elements together, or whose integral
depends on random parameters, is no distribution of one value given its parents. It gets no law, and is treated as data.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.op import Op
from pytensor.graph.traversal import explicit_graph_inputs
from pytensor.tensor.random.type import RandomGeneratorType
from scipy import special

from pymc_rare.arrays import Array
from pymc_rare.compat import log_cdf
from pymc_rare.model.distributions.inversion import DensityTable, InverseCdf, InverseDensity
from pymc_rare.model.distributions.law import Law
from pymc_rare.model.graph.basic import is_constant, is_opaque, operations, typical
from pymc_rare.model.numeric.program import Program

#: The knots of a table for a few constant parameters, and of one that is built for every particle.
FINE, COARSE = 2048, 96
#: The most sets of constant parameters that get fine tables.
MOST_FINE = 64
#: The standard normals at which quantiles are compared, and by how much of one they may differ.
TRIED, TOLERANCE = np.arange(-9.0, 10), 0.01
#: The spreads of the draws at which random parameters are tried, and how many elements are.
SPREADS, ELEMENTS = (0.0, 1.0, 1.0, 2.0, 2.0, 2.5), 3

#: Folds the constants and data of an expression, and raises if it is random.
Translate = Callable[[Variable], Variable]


@dataclass(frozen=True)
class _Function:
    """A graph of scalars, as a NumPy function that broadcasts."""

    program: Program

    def __call__(self, *arguments: Array) -> Array:
        shape = np.broadcast_shapes(*map(np.shape, arguments))
        flat = [
            np.ravel(a if np.size(a) == 1 else np.broadcast_to(a, shape)).astype(x.type.dtype, copy=False)
            for a, x in zip(arguments, self.program.inputs, strict=True)
        ]
        size = int(np.prod(shape))
        return self.program(flat, size)[0].astype(float, copy=False).reshape(shape) if size else np.zeros(shape)


def _draw(op: Op, parameters: Sequence[Variable], shape: tuple[int, ...] | None = None) -> Variable:
    return op.make_node(RandomGeneratorType()(), shape, *parameters).default_output()


def _scalar_function(
    kind: Callable[..., Variable], op: Op, dtypes: Sequence[str], transform: Any, translate: Translate
) -> _Function | None:
    """Return the log density or log CDF of one element, if it exists, and reads only that element's parameters."""
    value, parameters = pt.dscalar(), [pt.scalar(dtype=dtype) for dtype in dtypes]
    with suppress(Exception):  # A user's function may refuse scalars in any way.
        term = kind(rv := _draw(op, parameters), value).reshape(())
        if transform is not None:
            back = transform.backward(transform.forward(value, *rv.owner.inputs), *rv.owner.inputs)
            term = pt.where(pt.isclose(back, value, rtol=1e-6, atol=1e-9), term, -np.inf)
        if not any(map(is_opaque, operations([term := translate(term)]))):
            function = _Function(Program([value, *parameters], [term]))
            function(*np.ones((1 + len(parameters), 2)))
            return function
    return None


def _tried_parameters(parameters: Sequence[Variable], batch: tuple[int, ...]) -> Array:
    """Return values of the parameters, by draw, element and parameter."""
    inputs, rng = list(explicit_graph_inputs(parameters)), np.random.default_rng(0)
    draws = []
    for spread in SPREADS if inputs else (0.0,):
        normals = {x: spread * rng.standard_normal(x.type.shape) for x in inputs}
        columns = [np.broadcast_to(typical(p, normals), batch).ravel() for p in parameters]
        draws.append(np.reshape(columns, (len(parameters), int(np.prod(batch)))).T)
    return np.array(draws, dtype=float)


def _is_between(x: Array, table: DensityTable, rows: Array) -> bool:
    """Tell whether quantiles at ``TRIED`` are those of these rows of a table."""
    u, rows = np.broadcast_arrays(TRIED, rows[:, None])
    low, high = (table.quantile(u + shift, rows) for shift in (-TOLERANCE, TOLERANCE))
    return bool(((low - 1e-12 * np.abs(low) <= x) & (x <= high + 1e-12 * np.abs(high))).all())


def _is_elementwise(op: Op, density: _Function, values: Array, batch: tuple[int, ...], translate: Translate) -> bool:
    """Tell whether the density of the whole variable is the sum of its elements'."""
    u = np.random.default_rng(0).uniform(-1, 1, len(values))
    x = InverseDensity(density, COARSE, False)(u, *values.T)
    given = [
        pt.constant(v.reshape(batch).astype(p.type.dtype))
        for v, p in zip(values.T, density.program.inputs[1:], strict=True)
    ]
    whole = typical(translate(pm.logp(_draw(op, given, batch), x.reshape(batch), warn_rvs=False).sum()))
    return bool(np.isclose(whole, density(x, *values.T).sum(), rtol=1e-6, atol=1e-6))


def inverted_law(
    op: Op, parameters: Sequence[Variable], batch: tuple[int, ...], transform: Any, translate: Translate
) -> Law | None:
    """Return a law by numerical inversion, if there is one. A ``transform`` confines it to the transform's range."""
    dtypes, is_fixed = [p.type.dtype for p in parameters], all(map(is_constant, parameters))
    density = _scalar_function(partial(pm.logp, warn_rvs=False), op, dtypes, transform, translate)
    cdf = None if transform else _scalar_function(log_cdf, op, dtypes, None, translate)
    if density is None and cdf is None or not np.prod(batch):
        return None
    values = _tried_parameters(parameters, batch)
    some = values[:, np.linspace(0, values.shape[1] - 1, min(ELEMENTS, values.shape[1])).astype(int)]
    tried = some.reshape(some.shape[0] * some.shape[1], len(parameters))
    by_cdf = cdf and Law(InverseCdf(cdf), iterative=bool(parameters))
    if density is None:
        assert cdf and by_cdf
        x = by_cdf.quantile(np.arange(-3.0, 4), *tried[0])
        return by_cdf if np.allclose(special.ndtri_exp(cdf(x, *tried[0])), np.arange(-3, 4), atol=1e-4) else None
    table = DensityTable.of(density, tried, FINE)
    rows = np.flatnonzero(np.isfinite(table.log_total))
    # An improper density has its quantiles wherever the integration happens to end.
    is_proper = np.abs(table.quantile(np.array([-3.0, 3.0]), np.zeros(2, int))).max() < 1e60
    if not (is_proper and np.isfinite(table.log_total[: some.shape[1]]).all()):
        return None
    if values.shape[1] > 1 and not _is_elementwise(op, density, values[0], batch, translate):
        return None
    if by_cdf and _is_between(by_cdf.quantile(TRIED, *tried[rows].T[..., None]), table, rows):
        return by_cdf
    totals = table.log_total.reshape(some.shape[:2])
    if np.nanmax(np.abs(totals - totals[0])) > 1e-4:
        return None
    is_few = is_fixed and len(np.unique(np.column_stack([values[0], np.zeros(values.shape[1])]), axis=0)) <= MOST_FINE
    quantile = InverseDensity(density, FINE if is_few else COARSE, is_fixed)
    checked = InverseDensity(density, FINE // 2 + 1 if is_few else COARSE, False)
    return Law(quantile) if _is_between(checked(TRIED, *tried[rows].T[..., None]), table, rows) else None
