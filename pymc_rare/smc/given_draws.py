"""Start from the user's posterior draws, and check that they are what they claim to be."""

import numpy as np
from scipy import linalg, special, stats

from pymc_rare.arrays import Array, half_square, normal_between
from pymc_rare.problem.base import PosteriorDraws
from pymc_rare.problem.target import Context

#: The Metropolis steps that bring a new variable, which has only a density, to its law given the draws.
SETTLING_STEPS = 200
#: A width that is off by this factor is grossly wrong.
GROSS = 1.8

NOT_STATIONARY = (
    "The draws in posterior= do not follow this model's posterior: they come from another model or other data, or have "
    "not converged. Run pm.sample on this model again, or leave posterior= out. After pm.set_data, pass the whole "
    "result of pm.sample, which carries the data that it was made with."
)


class NotStationary(ValueError):
    """The user's draws are not of this posterior."""


def starting_points(context: Context, rows: Array, normals: Array | None = None) -> Array:
    """Return the informed columns at some of the user's draws. ``normals`` place them within their ranges."""
    given = context.problem.posterior_draws
    assert given is not None
    x, upper = given.lower[rows], given.upper[rows]
    ranged = np.flatnonzero((x < upper).any(axis=0))
    normals = context.rng.standard_normal((len(x), len(ranged))) if normals is None else normals[:, ranged]
    x[:, ranged] = normal_between(normals, x[:, ranged], upper[:, ranged])
    return _settled(context, x, given.unplaced) if len(given.unplaced) else x


def _settled(context: Context, x: Array, columns: Array) -> Array:
    """Move only these columns, by random-walk steps whose size each particle tunes for itself."""
    rng, size = context.rng, np.ones((len(x), 1))
    log_density = context.problem.informed_weight(x, context.ledger.cache) - half_square(x)
    for _ in range(SETTLING_STEPS):
        new = x.copy()
        new[:, columns] += size * rng.standard_normal((len(x), len(columns)))
        reached = context.problem.informed_weight(new, context.ledger.cache) - half_square(new)
        accepted = log_density - rng.standard_exponential(len(x)) < reached
        size *= np.where(accepted | np.isinf(log_density), 1.25, 0.9)[:, None]
        x[accepted], log_density[accepted] = new[accepted], reached[accepted]
    return x


def has_drifted(before: Array, after: Array) -> bool:
    """Tell whether the mean of particles, or their width in any direction, has changed by more than chance."""
    count, columns = before.shape
    ridge = 1e-9 * np.diag(before.var(axis=0) + after.var(axis=0) + 1e-200)
    old, new = (np.cov(x, rowvar=False) + ridge for x in (before, after))
    shift = after.mean(axis=0) - before.mean(axis=0)
    stretch = np.abs(np.log(linalg.eigvalsh(new, old))).max() / 2
    by_chance = (np.sqrt(columns) + 2) * np.sqrt(2 / count)
    return bool(max(stretch, np.sqrt(shift @ np.linalg.solve(new, shift))) > by_chance)


def _conditional_share(x: Array) -> Array | float:
    """Return the share of each column's width that is left if the others are held, or 0 if the rows are too few."""
    if x.shape[1] >= len(x) - 1:
        return 0.0
    z = (x - x.mean(axis=0)) / np.maximum(x.std(axis=0), 1e-300)
    return np.linalg.inv(z.T @ z / len(z) + 1e-9 * np.eye(x.shape[1])).diagonal() ** -0.5


def check_stationary(given: PosteriorDraws, before: Array, after: Array, root: Array, is_start: bool = True) -> None:
    """Raise an error if MCMC on this model's posterior shifted or rescaled the user's draws.

    A rough fit is a fair start, so only a gross change counts, which hints at another model. A mean-field fit has each
    column's width given the others, so a start may be that narrow. But if the data may have changed since the fit, any
    change counts that chance cannot explain.
    """
    before, after = (np.delete(x, given.unplaced, axis=1) for x in (before, after))
    if not (before.size and given.is_users):
        return
    (low, middle, high), (new_low, new_middle, new_high) = (
        np.quantile(x, [0.16, 0.5, 0.84], 0) for x in (before, after)
    )
    width, new_width = high - low, new_high - new_low
    narrowest = new_width * (_conditional_share(after) if is_start else 1)
    is_shifted = np.abs(new_middle - middle) > 0.4 * (np.maximum(width, new_width) if is_start else width)
    is_gross = (is_shifted | (width > GROSS * new_width) | (GROSS * width < narrowest)).any()
    if is_gross and not (is_start and given.is_approximation):
        raise NotStationary(NOT_STATIONARY)
    if given.may_have_other_data:
        # Paired differences of the normal scores and of their squares, averaged over runs of neighbouring draws.
        z = special.ndtri((stats.rankdata(np.concatenate([before, after]), axis=0) - 0.5) / (2 * len(root)))
        change = np.diff(np.split(np.hstack([z, z**2]), 2), axis=0)[0]
        batches = np.array([part.mean(axis=0) for part in np.array_split(change[np.argsort(root, kind="stable")], 32)])
        limit = stats.t.isf(1e-4 / change.shape[1], len(batches) - 1)
        if (np.abs(batches.mean(axis=0)) > limit * stats.sem(batches) + 1e-9).any():
            raise NotStationary(NOT_STATIONARY)
