"""Vector distributions, built from univariate laws."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_rare.arrays import Array
from pymc_rare.model.distributions import LAWS
from pymc_rare.model.distributions.discrete import binomial_steps
from pymc_rare.model.distributions.transport import transport
from pymc_rare.model.graph.basic import folded, is_constant, shape_of
from pymc_rare.model.graph.ops import Batched

Shape = tuple[int, ...]
#: Allocates standard normals of a shape.
Normals = Callable[[Shape], Variable]
#: The largest table of binomial steps that a multinomial may have.
MOST_STEPS = 2**22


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


def _shares(p: Array) -> Array:
    """Return each category's share of the probability that the earlier ones leave."""
    return np.clip(np.nan_to_num(p / np.cumsum(p[..., ::-1], axis=-1)[..., ::-1]), 0, 1)


def _counts(u: Array, n: Array, p: Array) -> Array:
    """Draw a multinomial as a binomial for each category in turn."""
    share, counts, left = _shares(p), [], n.astype(float)
    for k in range(u.shape[-1]):
        counts.append(LAWS["BinomialRV"].quantile(u[..., k], left, share[..., k]))
        left = left - counts[-1]
    return np.stack(np.broadcast_arrays(*counts, left), axis=-1)


def _tabulated_counts(steps: Array, u: Array, n: Array) -> Array:
    """Do as ``_counts`` does, given the steps by category and by the number of trials left."""
    counts, left = np.empty((*u.shape[:-1], len(steps) + 1), int), n.astype(int)
    for k, table in enumerate(steps):
        # The steps rise with fewer trials, so the last row tells how many of them any normal can pass.
        reach = np.searchsorted(table[-1], u[..., k].max(initial=0)) + 1
        counts[..., k] = (table[left, :reach] < u[..., k, None]).sum(axis=-1)
        left = left - counts[..., k]
    counts[..., -1] = left
    return counts


def _multinomial(normals: Normals, shape: Shape, n: Variable, p: Variable) -> Variable:
    u = normals((*shape[:-1], shape[-1] - 1))
    n, p = folded(n), folded(p)
    if is_constant(n) and is_constant(p) and p.data.size == shape[-1] > 1 and n.data.min(initial=0) >= 0:
        most = int(n.data.max(initial=0))
        if (most + 1) ** 2 * (shape[-1] - 1) <= MOST_STEPS:
            with np.errstate(all="ignore"):
                steps = np.array([binomial_steps(most, share) for share in _shares(p.data.ravel().astype(float))[:-1]])
            return Batched(partial(_tabulated_counts, steps), shape, "int64")(u, pt.atleast_Nd(n, n=u.ndim - 1))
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
