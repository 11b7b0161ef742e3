"""The point nearest the origin at which some conditions all hold, by sequential quadratic programming.

Each step solves the problem with the conditions linearised. The first is HL-RF's, for several conditions at once. Later
ones allow for the curvature that the gradients so far have shown (Powell, 1978), and so need far fewer gradients where
the limit state is curved. SciPy's SLSQP is the same method, but cannot be told of noise, of undefined points, or that
it has come to a point that is already known.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from pymc_rare.arrays import Array
from pymc_rare.design_points.differences import Differences, Gaps
from pymc_rare.design_points.hlrf import LONGEST_STEP
from pymc_rare.tags import saved

ITERATIONS, HALVINGS = 60, 6
#: The most dimensions in which curvature is learnt.
MOST_CURVED = 300


@saved("linearisation")
@dataclass(frozen=True)
class Linearisation:
    """The gaps of all conditions at a point, with their gradients."""

    point: Array
    gaps: Array
    slopes: Array

    def half_spaces(self, cut: Array) -> tuple[Array, Array, Array] | None:
        """Return those of these conditions that vary, as unit ``normals @ u >= limits``; None if another one fails."""
        gaps, lengths = self.gaps[cut], np.linalg.norm(self.slopes[cut], axis=1)
        varies = np.isfinite(lengths) & (lengths > 1e-4 * np.abs(gaps))
        if not (varies | (gaps <= 0)).all():
            return None
        normals = -self.slopes[cut[varies]] / lengths[varies, None]
        return cut[varies], normals, normals @ self.point + gaps[varies] / lengths[varies]


def least_distance(normals: Array, limits: Array) -> tuple[Array, Array] | None:
    """Return the shortest w with ``normals @ w >= limits``, and its multipliers (Lawson and Hanson, 1974, ch. 23)."""
    if not len(limits):
        return np.zeros(normals.shape[1]), limits
    scale = max(1.0, limits.max())
    matrix, goal = np.vstack([normals.T, limits / scale]), np.append(np.zeros(normals.shape[1]), 1.0)
    weights, residual = optimize.nnls(matrix, goal, maxiter=30 * len(limits) + 100)
    if residual < 1e-5:  # They contradict each other.
        return None
    multipliers = scale * weights / residual**2
    return multipliers @ normals, multipliers


def _updated(hessian: Array, step: Array, change: Array) -> Array:
    """Make a BFGS update, damped so that the matrix stays positive definite."""
    pushed = hessian @ step
    expected, seen = step @ pushed, step @ change
    if seen < 0.2 * expected:
        change = pushed + 0.8 * expected / (expected - seen) * (change - pushed)
    updated = hessian - np.outer(pushed, pushed) / expected + np.outer(change, change) / (step @ change)
    values = np.linalg.eigvalsh(updated)
    return updated if values[0] > 1e-3 and values[-1] < 1e4 else np.eye(len(step))


def nearest_point(
    gaps: Gaps,
    differences: Differences,
    start: Linearisation,
    cut: Array,
    tolerance: float,
    is_known: Callable[[Array], bool],
) -> Linearisation | None:
    """Return the joint design point of a cut set, with the last gradients, or a point that ``is_known``.

    Return None if the search does not converge.
    """
    at, dim, penalty = start, len(start.point), 0.0
    hessian = np.eye(dim) if dim <= MOST_CURVED else None
    for _ in range(ITERATIONS):
        if (spaces := at.half_spaces(cut)) is None:
            return None
        (own, normals, limits), u = spaces, at.point
        # With H = L Lᵀ, the step d makes w = Lᵀ d + L⁻¹ u as short as it can.
        inverse = (
            None if hessian is None else linalg.solve_triangular(np.linalg.cholesky(hessian), np.eye(dim), lower=True)
        )
        turned, pull = (normals, u) if inverse is None else (normals @ inverse.T, inverse @ u)
        if (solved := least_distance(turned, limits - normals @ u + turned @ pull)) is None:
            return None
        step = solved[0] - pull if inverse is None else (solved[0] - pull) @ inverse
        lengths, multipliers = np.linalg.norm(at.slopes[own], axis=1), solved[1]
        allowed = max(tolerance, 2 * differences.angle(dim) * np.linalg.norm(u) + 3 * differences.noise)
        # A wrong curvature can make any step short, so the point must also lie along its normals.
        aside = np.linalg.norm(u - multipliers @ normals)
        if np.linalg.norm(step) < allowed and aside < max(2 * allowed, 0.1 * np.linalg.norm(u)):
            return Linearisation(u + step, gaps((u + step)[None])[0], at.slopes)
        step *= min(1.0, LONGEST_STEP / np.linalg.norm(step))
        penalty = max(1.5 * multipliers.max(initial=0) + 1, penalty / 2)
        before = u @ u / 2 + penalty * np.maximum(at.gaps[own] / lengths, 0).sum()
        for _ in range(HALVINGS):
            new, there = u + step, gaps((u + step)[None])[0]
            merit = new @ new / 2 + penalty * np.maximum(there[own] / lengths, 0).sum()
            # A good step along a curved surface leaves it a little, which is not held against it.
            if merit < before + penalty * (4 * differences.noise + 0.05 * min(step @ step, 1)):
                break
            step = step / 2
        if np.isnan(there[cut]).any():
            return None
        if is_known(new):
            return Linearisation(new, there, at.slopes)
        slopes = differences.jacobian(gaps, new, there)
        if hessian is not None and np.linalg.norm(step) > allowed and np.isfinite(slopes[own]).all():
            hessian = _updated(hessian, step, step + (multipliers / lengths) @ (slopes[own] - at.slopes[own]))
        at = Linearisation(new, there, slopes)
    return None
