"""The groups of a result of FORM: the variables at each design point, and their importance factors."""

from collections.abc import Iterator

import numpy as np
import pymc as pm
import xarray as xr

from pymc_rare.arrays import Array
from pymc_rare.model.compiled import CompiledProblem
from pymc_rare.model.copula import marginals_of
from pymc_rare.results.labels import Labeller


def design_groups(
    points: Array, normals: Array, beta: Array, problem: CompiledProblem, model: pm.Model, label: Labeller
) -> dict[str, xr.Dataset]:
    """Return the two groups. A variable's factor is its share of the squared normal."""
    leading, layout, shares = {"point": np.arange(len(points))}, problem.layout(), {}
    for name, (shape, _) in layout.items():
        if len(columns := problem.columns.of(name)):
            squares = normals[:, columns] ** 2
            shares[name] = (
                squares.reshape(len(points), *shape) if len(columns) == np.prod(shape) else squares.sum(axis=1)
            )
    shares |= {name: share for name, share in _by_marginal(normals, problem, model) if name in layout}
    groups = {
        "design_points": label(problem.report_at(points), leading),
        "importance_factors": label(shares, leading),
    }
    return {name: group.assign_coords(beta=("point", beta)) for name, group in groups.items()}


def _by_marginal(normals: Array, problem: CompiledProblem, model: pm.Model) -> Iterator[tuple[str, Array]]:
    """Share the factor of each copula among its marginals, by the vector γ of Der Kiureghian (2005).

    The copula's normals are z = L u, so the normal's own elements depend on their order. Those of γ ∝ L⁻ᵀ α do not.
    """
    for name, marginals in marginals_of(model).items():
        if len(columns := problem.columns.of(name)):
            units = np.zeros((len(columns), problem.dim))
            units[np.arange(len(columns)), columns] = 1
            squares = np.linalg.solve(problem.input_at(name, units), normals[:, columns].T) ** 2
            whole = (normals[:, columns] ** 2).sum(axis=1) / np.maximum(squares.sum(axis=0), 1e-300)
            yield from ((marginal, squares[i] * whole) for marginal, i in marginals.items())
