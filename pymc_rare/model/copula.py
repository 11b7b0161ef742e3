"""Correlated inputs with given marginals: the Nataf model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from scipy import optimize

from pymc_rare.arrays import Array
from pymc_rare.model.graphs import substitute
from pymc_rare.model.lowering import Lowering, NoTransport
from pymc_rare.model.numeric.program import Program

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(48)
_WEIGHTS /= _WEIGHTS.sum()


def _transport(name: str, marginal: Any) -> tuple[Variable, Variable]:
    """Return a marginal's standard normal and its value as an expression in it."""
    lowering = Lowering()
    try:
        value = lowering(marginal) if isinstance(marginal, Variable) and not marginal.name else None
    except NoTransport:
        value = None
    if value is None or value.ndim or len(lowering.blocks) != 1:
        raise ValueError(
            f"The marginal of {name!r} must be one scalar distribution with fixed parameters, made with .dist(), "
            "such as pm.Gumbel.dist(2, 0.3)."
        )
    return lowering.blocks[0].normals, value


def _normal_correlation(names: tuple[str, str], first: Program, second: Program, wanted: float) -> float:
    """Solve for the correlation of two normals that gives their transports the wanted one."""

    def at(program: Program, z: Array) -> Array:
        return program([z.ravel()], z.size)[0].reshape(z.shape).astype(float)

    x, y = at(first, _NODES), at(second, _NODES)
    x, mean = x - _WEIGHTS @ x, _WEIGHTS @ y
    spread = np.sqrt((_WEIGHTS @ x**2) * (_WEIGHTS @ (y - mean) ** 2))
    if max(_WEIGHTS[[0, -1]] @ v[[0, -1]] ** 2 / (_WEIGHTS @ v**2) for v in (x, y - mean)) > 1e-6:
        raise ValueError(f"{names[0]} or {names[1]} has no finite variance. Use kind='spearman' or kind='normal'.")

    def correlation(rho: float) -> float:
        other = at(second, rho * _NODES[:, None] + np.sqrt(1 - rho**2) * _NODES) - mean
        return float((_WEIGHTS * x) @ other @ _WEIGHTS / spread)

    if not correlation(-1) < wanted < correlation(1):
        raise ValueError(
            f"These marginals of {names[0]} and {names[1]} allow correlations between {correlation(-1):.3f} and "
            f"{correlation(1):.3f}, not {wanted}."
        )
    return optimize.brentq(lambda rho: correlation(rho) - wanted, -1, 1, xtol=1e-10)


def GaussianCopula(
    name: str,
    marginals: Mapping[str, Variable],
    corr: Any,
    *,
    kind: str = "pearson",
    model: pm.Model | None = None,
) -> tuple[Variable, ...]:
    """Add correlated variables with given marginals to the model (Liu and Der Kiureghian, 1986).

    Parameters
    ----------
    name
        The name of the underlying multivariate normal.
    marginals
        For each new variable's name, a scalar distribution made with ``.dist()``.
    corr
        The correlation matrix, in the order of ``marginals``.
    kind
        What ``corr`` describes: the variables themselves (``"pearson"``), their ranks (``"spearman"``), or the
        underlying normals (``"normal"``).

    Returns
    -------
    tuple of tensors
        One ``pm.Deterministic`` per marginal.
    """
    model, names, matrix = pm.modelcontext(model), list(marginals), np.array(corr, dtype=float)
    if kind not in ("pearson", "spearman", "normal"):
        raise ValueError(f"kind must be 'pearson', 'spearman' or 'normal', not {kind!r}.")
    square = matrix.shape == (len(names),) * 2
    if not (
        square and np.allclose(matrix, matrix.T) and np.allclose(matrix.diagonal(), 1) and abs(matrix).max() < 1 + 1e-9
    ):
        raise ValueError(
            f"corr must be a symmetric {len(names)} by {len(names)} matrix of correlations, with ones on its diagonal."
        )
    transports = [_transport(key, marginals[key]) for key in names]
    if kind == "spearman":
        matrix = 2 * np.sin(np.pi / 6 * matrix)
    elif kind == "pearson":
        programs = [Program([u], [value]) for u, value in transports]
        for i, j in np.argwhere(np.triu(matrix, 1)):
            pair = (names[i], names[j])
            matrix[i, j] = matrix[j, i] = _normal_correlation(pair, programs[i], programs[j], matrix[i, j])
    if np.linalg.eigvalsh(matrix).min() <= 0:
        raise ValueError("No Gaussian copula has these correlations: they are not positive definite. Weaken some.")
    with model:
        normals = pm.MvNormal(name, mu=np.zeros(len(names)), cov=matrix)
        values = [substitute([value], {u: pt.as_tensor(normals[i])})[0] for i, (u, value) in enumerate(transports)]
        return tuple(pm.Deterministic(key, value) for key, value in zip(names, values, strict=True))
