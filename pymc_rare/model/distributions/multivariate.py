"""Vector distributions, built from univariate laws."""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_rare.arrays import Array
from pymc_rare.model.distributions import LAWS
from pymc_rare.model.distributions.transport import transport
from pymc_rare.model.graph.basic import folded, is_constant, shape_of
from pymc_rare.model.graph.ops import Batched

Shape = tuple[int, ...]
#: Allocates standard normals of a shape.
Normals = Callable[[Shape], Variable]


def _root(covariance: Variable) -> Variable:
    """Return a factor of a covariance matrix. A constant one may be singular."""
    if not is_constant(covariance):
        return pt.linalg.cholesky(covariance)
    try:
        return pt.as_tensor(np.linalg.cholesky(covariance.data))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(covariance.data)
        if not values.min() >= -1e-10 * values.max():
            raise ValueError("A covariance matrix has a negative eigenvalue. Make it positive definite.") from None
        return pt.as_tensor(vectors * np.sqrt(np.maximum(values, 0))[..., None, :])


def _normal(normals: Normals, shape: Shape, mean: Variable, covariance: Variable) -> Variable:
    return mean + pt.matmul(_root(covariance), normals(shape)[..., None])[..., 0]


def _matrix_normal(normals: Normals, shape: Shape, mean: Variable, rows: Variable, columns: Variable) -> Variable:
    return mean + pt.matmul(pt.matmul(rows, normals(shape)), pt.swapaxes(columns, -1, -2))


def _dirichlet(normals: Normals, shape: Shape, concentration: Variable) -> Variable:
    # Breaking a stick stays finite at concentrations so small that every gamma draw would underflow.
    later = folded(pt.cumsum(concentration[..., ::-1], axis=-1)[..., ::-1][..., 1:])
    return _break_stick(normals((*shape[:-1], shape[-1] - 1)), folded(concentration[..., :-1]), later)


def _break_stick(u: Variable, a: Variable, b: Variable) -> Variable:
    taken, left = transport(LAWS["BetaRV"], u, [a, b]), transport(LAWS["BetaRV"], -u, [b, a])
    ones = np.ones((*u.type.shape[:-1], 1))
    return pt.concatenate([taken, ones], axis=-1) * pt.concatenate([ones, pt.cumprod(left, axis=-1)], axis=-1)


def _stick_breaking(normals: Normals, shape: Shape, alpha: Variable, breaks: Variable) -> Variable:
    return _break_stick(normals((*shape[:-1], shape[-1] - 1)), pt.as_tensor(1.0), alpha[..., None])


def _counts(u: Array, n: Array, p: Array) -> Array:
    """Draw a multinomial as a binomial for each category in turn."""
    later = np.cumsum(p[..., ::-1], axis=-1)[..., ::-1]
    share = np.clip(np.nan_to_num(p / later), 0, 1)
    counts, left = [], n.astype(float)
    for k in range(u.shape[-1]):
        counts.append(LAWS["BinomialRV"].quantile(u[..., k], left, share[..., k]))
        left = left - counts[-1]
    return np.stack(np.broadcast_arrays(*counts, left), axis=-1)


def _multinomial(normals: Normals, shape: Shape, n: Variable, p: Variable) -> Variable:
    u = normals((*shape[:-1], shape[-1] - 1))
    return Batched(_counts, shape, "int64")(u, pt.atleast_Nd(n, n=u.ndim - 1), pt.atleast_Nd(p, n=u.ndim))


#: By the name of the Op's class: the builder, and the shape of one draw from the parameters' shapes or values.
MULTIVARIATE: dict[str, tuple[Callable[..., Variable], Callable[..., Shape]]] = {
    "MvNormalRV": (_normal, lambda mean, covariance: shape_of(covariance)[-1:]),
    "MatrixNormalRV": (
        _matrix_normal,
        lambda mean, rows, columns: (shape_of(rows)[-1], shape_of(columns)[-1]),
    ),
    "DirichletRV": (_dirichlet, lambda concentration: shape_of(concentration)[-1:]),
    "MultinomialRV": (_multinomial, lambda n, p: shape_of(p)[-1:]),
    "StickBreakingWeightsRV": (_stick_breaking, lambda alpha, breaks: (breaks.data.item() + 1,)),
}
