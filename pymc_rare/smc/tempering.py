"""Tempered SMC (Del Moral, Doucet and Jasra, 2006): bring a population to the posterior.

The particles pass through the laws prior × likelihood^t, as the power t rises from 0 to 1. Each stage raises t as far
as the effective sample size allows, resamples, and moves the particles until they are nearly uncorrelated with where
they were. Given the user's own draws, it starts from those at t = 1, and unless they are shown to follow the density
it repeats that stage until the particles stop drifting. Moves are limiting Gaussian steps in whitened coordinates, so
a posterior may be far tighter than the prior, and correlated. Particles keep their roots, so the error bar of what
follows covers this stage too. No limit state is called.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import optimize

from pymc_rare.arrays import Array, effective_size, normalised, resample
from pymc_rare.engine.task import Task
from pymc_rare.kernels.base import limiting_gaussian_proposal
from pymc_rare.problem.target import Context, Target
from pymc_rare.problem.whitening import Whitening
from pymc_rare.smc.given_draws import check_stationary, has_drifted, starting_points
from pymc_rare.tags import saved

#: The share of the effective sample size that a stage keeps.
KEPT_SIZE = 0.6
FEWEST_PARTICLES, MOST_STAGES = 500, 1000
#: The user's draws are autocorrelated, so consecutive ones share a root. There are at most this many roots.
POSTERIOR_ROOTS = 400
#: The most stages from the user's draws.
MOST_STAGES_FROM_DRAWS = 15

IMPOSSIBLE = (
    "None of {} draws from the prior is possible under the data, potentials and transforms. Check them, or run "
    "pm.sample and pass the result as posterior=."
)
NOT_REACHED = (
    f"Tempering has not reached the posterior in {MOST_STAGES} stages; it may be improper. Run pm.sample, and pass the "
    "result as posterior=."
)
MIXES_POORLY = (
    "The particles mix poorly in the posterior, which may have several modes or a difficult shape. Its tails may be "
    "missed, and the estimate would then be too low. Reparametrise the model as you would for pm.sample, for example "
    "with non-centred group effects."
)


@saved("tempering")
@dataclass(frozen=True, kw_only=True)
class Tempering(Task):
    """A stage is one power. When done, ``v`` holds posterior particles in the coordinates of ``whitening``."""

    size: int
    whiten_discrete: bool = True  #: Kernels that work on states need their columns left as they are.
    power: float = 0.0
    stages: int = 0
    spread: float = 1.0
    v: Array | None = None
    likelihood: Array | None = None  #: The log likelihood of each particle.
    root: Array | None = None
    whitening: Whitening | None = None
    notes: tuple[str, ...] = ()
    first: Array | None = None  #: The informed columns of the user's draw that each particle started from.

    def status(self) -> tuple[str, float]:
        return f"data {self.power:.0e}" if self.power else "data", 1.0

    def advance(self, context: Context) -> Self:
        problem, rng = context.problem, context.rng
        size = max(self.size, FEWEST_PARTICLES, 4 * len(problem.informed))
        if self.v is None or self.likelihood is None or self.root is None:
            u, root, power = self._first_particles(context, size)
            likelihood = problem.log_weight(u, context.ledger.cache)
            if not np.isfinite(likelihood).any():
                raise ValueError(IMPOSSIBLE.format(size))
        else:
            u, root, power, likelihood = (
                Target(context, self.whitening).unwhiten(self.v),
                self.root,
                self.power,
                self.likelihood,
            )
        increment = _increment(likelihood, 1 - power)
        weight = normalised(np.where(np.isfinite(likelihood), increment * np.nan_to_num(likelihood), -np.inf))
        power = 1.0 if increment == 1 - power else power + increment
        if self.stages >= MOST_STAGES:
            raise ValueError(NOT_REACHED)
        whitening = self._fit(context, u, weight)
        rows = resample(weight, size, rng)
        state = replace(
            self, power=power, stages=self.stages + 1, root=root[rows], whitening=whitening, done=power == 1
        )
        state = state._mixed(context, whitening.whiten(u[rows]), likelihood[rows])
        if not state.done:
            return state
        assert state.v is not None
        moved = whitening.unwhiten(state.v)
        if (given := problem.posterior_draws) is not None:
            before, after = u[rows][:, problem.informed], moved[:, problem.informed]
            first = before if self.first is None else self.first[rows]
            if given.is_users and not given.is_sound and has_drifted(before, after):
                if state.stages < MOST_STAGES_FROM_DRAWS:
                    return replace(state, first=first, done=False)
                state = replace(state, notes=(MIXES_POORLY,))
            check_stationary(given, first, after, root[rows])
        idle = np.setdiff1d(np.arange(problem.dim), problem.informed)
        moved[:, idle] = rng.standard_normal((size, len(idle)))
        context.ledger.posterior = moved[:: max(1, size // 1000), problem.informed]
        whitening = self._fit(context, moved, np.full(size, 1 / size))
        return replace(state, v=whitening.whiten(moved), whitening=whitening, first=None)

    def _first_particles(self, context: Context, size: int) -> tuple[Array, Array, float]:
        """Return particles from the prior or from the user's draws, with their roots and their power."""
        problem, rng = context.problem, context.rng
        u = rng.standard_normal((size, problem.dim))
        if problem.posterior_draws is None:
            return u, np.arange(size), 0.0
        count = len(problem.posterior_draws.lower)
        rows = resample(np.ones(count), size, rng)
        u[:, problem.informed] = starting_points(context, rows, u[:, problem.informed])
        return u, rows * min(POSTERIOR_ROOTS, count) // count, 1.0

    def _fit(self, context: Context, u: Array, weight: Array) -> Whitening:
        """Return the whitening of weighted particles, unless they are too few to give one."""
        columns = context.problem.informed
        if not self.whiten_discrete:
            columns = np.setdiff1d(columns, context.problem.discrete)
        effective = effective_size(weight)
        if (
            effective < 3 * np.sqrt(len(columns)) + 2
            and self.whitening is None
            and context.problem.posterior_draws is None
        ):
            return Whitening.identity(columns)
        return Whitening.fit(columns, u[:, columns], weight, effective / 2)

    def _mixed(self, context: Context, v: Array, likelihood: Array) -> Self:
        """Move particles until each informed column, and the log likelihood, is nearly uncorrelated with its start."""
        target, rng, columns = Target(context, self.whitening), context.rng, context.problem.informed
        first, spread = np.column_stack([v[:, columns], likelihood]), self.spread
        first -= first.mean(axis=0)
        log_weight = self.power * likelihood + target.log_density_ratio(v, target.unwhiten(v))
        enough = (0.1 if self.done else 0.3) + 2 / np.sqrt(len(v))
        for _ in range((4 if self.done else 1) * min(100, 25 + len(columns))):
            proposal = v.copy()
            proposal[:, columns] = limiting_gaussian_proposal(v[:, columns], spread, rng)
            u = target.unwhiten(proposal)
            new = context.problem.log_weight(u, context.ledger.cache)
            new_weight = self.power * new + target.log_density_ratio(proposal, u)
            accepted = -rng.standard_exponential(len(v)) < new_weight - log_weight
            v = np.where(accepted[:, None], proposal, v)
            likelihood, log_weight = (
                np.where(accepted, new, likelihood),
                np.where(accepted, new_weight, log_weight),
            )
            spread = min(1.0, spread * np.exp(2 * (accepted.mean() - 0.3)))
            now = np.column_stack([v[:, columns], likelihood])
            now -= now.mean(axis=0)
            correlation = (first * now).sum(axis=0) / np.maximum(np.sqrt((first**2).sum(0) * (now**2).sum(0)), 1e-300)
            if correlation.max() < enough:
                break
        stuck = self.done and correlation.max() > 0.6
        return replace(self, v=v, likelihood=likelihood, spread=spread, notes=(MIXES_POORLY,) if stuck else ())


def _increment(likelihood: Array, most: float) -> float:
    """Return the largest rise in power, up to ``most``, that keeps the share ``KEPT_SIZE`` of the effective size."""
    finite = likelihood[np.isfinite(likelihood)]
    finite = np.maximum(finite - finite.max(), -1e290)

    def surplus(log_step: float) -> float:
        return effective_size(np.exp(np.exp(log_step) * finite)) / len(finite) - KEPT_SIZE

    if most == 0 or surplus(np.log(most)) >= 0:
        return most
    return float(np.exp(optimize.brentq(surplus, -700, np.log(most), xtol=1e-3)))
