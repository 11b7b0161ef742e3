"""The groups of a result of FORM: the variables at each design point, and their importance factors."""

import numpy as np
import pymc as pm
import xarray as xr

from pymc_rare.arrays import Array
from pymc_rare.model.compiled import CompiledProblem
from pymc_rare.model.copula import marginals_of
from pymc_rare.model.graph.basic import is_opaque, operations
from pymc_rare.results.labels import Labeller

#: The step of a central difference, and the most correlated elements that each get a factor of their own.
STEP, MOST_CORRELATED = 1e-4, 2000


def design_groups(
    points: Array, normals: Array, beta: Array, problem: CompiledProblem, model: pm.Model, label: Labeller
) -> dict[str, xr.Dataset]:
    """Return the two groups. A variable's factor is its share of the squared normal."""
    leading, layout, copulas = {"point": np.arange(len(points))}, problem.layout(), marginals_of(model)
    shares = {}
    for name, (shape, _) in layout.items():
        if len(problem.columns.of(name)):
            shares[name] = _factors(name, shape, points, normals, problem)
    for name, marginals in copulas.items():
        if count := len(problem.columns.of(name)):
            own = _factors(name, (count,), points, normals, problem)
            shares |= {marginal: own[:, i] for marginal, i in marginals.items() if marginal in layout and own.ndim > 1}
    groups = {
        "design_points": label(problem.report_at(points), leading),
        "importance_factors": label(shares, leading),
    }
    return {name: group.assign_coords(beta=("point", beta)) for name, group in groups.items()}


def _factors(name: str, shape: tuple[int, ...], points: Array, normals: Array, problem: CompiledProblem) -> Array:
    """Share a variable's factor among its elements, by the vector γ of Der Kiureghian (2005).

    If the elements are correlated, each is made of several columns, and the normal α in those depends on their order.
    But γ ∝ D J⁻ᵀ α does not, where J is the Jacobian of the elements and D holds the norms of its rows.
    """
    columns = problem.columns.of(name)
    squares = normals[:, columns] ** 2
    whole = squares.sum(axis=1)
    if len(columns) != np.prod(shape):
        return whole
    if len(columns) > 1 and _mixes_columns(name, points[:1], problem):
        if len(columns) > MOST_CORRELATED:
            return whole
        for i, point in enumerate(points):
            slopes = _changes(name, point, np.eye(len(columns)), problem)
            slopes /= np.maximum(np.linalg.norm(slopes, axis=0), 1e-300)
            gamma = np.linalg.lstsq(slopes, normals[i, columns], rcond=1e-7)[0]
            squares[i] = whole[i] * gamma**2 / max(gamma @ gamma, 1e-300)
    return squares.reshape(len(points), *shape)


def _changes(name: str, point: Array, directions: Array, problem: CompiledProblem) -> Array:
    """Return how a variable's elements change over a small step in each direction of its own columns."""
    steps = np.zeros((len(directions), problem.dim))
    steps[:, problem.columns.of(name)] = STEP * directions
    return (problem.input_at(name, point + steps) - problem.input_at(name, point - steps)).reshape(len(steps), -1)


def _mixes_columns(name: str, points: Array, problem: CompiledProblem) -> bool:
    """Tell whether any element moves with another's column. Any two places differ in a binary digit."""
    if not len(points) or any(map(is_opaque, operations([problem.graphs.inputs[name]]))):
        return False
    places = np.arange(len(problem.columns.of(name)))
    digits = (places >> np.arange(int(places[-1]).bit_length())[:, None] & 1).astype(bool)
    moved = np.vstack([digits, ~digits])
    return bool(_changes(name, points[0], moved, problem)[~moved].any())
