"""The first draws of a posterior sample: the user's own if they are sound, and otherwise Markov chains in equilibrium.

Chains start from the user's draws or from the prior. From the prior they are tempered as in ``smc/tempering.py``, but
with Hamiltonian moves, and in groups that never exchange particles. Groups that end in different modes cannot forget
where they began, which is what the warm-up then tests.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import optimize, special

from pymc_rare.arrays import Array, half_square, resample
from pymc_rare.engine.task import Task
from pymc_rare.posterior_sampling.hamiltonian import FORGOTTEN, Hamiltonian, memory, posterior_density
from pymc_rare.posterior_sampling.sample import ROOTS, PosteriorSample
from pymc_rare.problem.target import Context
from pymc_rare.smc.given_draws import check_stationary, starting_points
from pymc_rare.smc.tempering import IMPOSSIBLE, MIXES_POORLY, MOST_STAGES, NOT_REACHED
from pymc_rare.tags import saved

#: The groups that are tempered, and their size. Twice as many chains then go on, as from the user's draws.
GROUPS, GROUP_SIZE = 8, 16
CHAINS = 2 * GROUPS * GROUP_SIZE
#: The share of a group's effective size that a rise of the power keeps, and the longest trajectory after one.
KEPT_SIZE, TEMPERING_STEPS = 0.4, 6
#: The moves between two fits of the metric, the most such rounds, and the most where the user's draws are trusted.
MOVES, MOST_ROUNDS, MOST_ROUNDS_FROM_DRAWS = 3, 40, 10

UNCHECKED = (
    "The draws in posterior= were used as they are, since a large posterior without a gradient cannot be sampled well "
    "here. They came without a sampler's statistics, and if they are an approximation the estimate is biased. Pass the "
    "whole result of pm.sample."
)


@saved("warm_up")
@dataclass(frozen=True, kw_only=True)
class WarmUp(Task):
    """A stage is one power, or one round at the posterior. When done, ``sample`` is set."""

    x: Array | None = None
    likelihood: Array | None = None
    power: float = 0.0
    stages: int = 0
    rounds: int = 0
    kernel: Hamiltonian | None = None
    first: Array | None = None  #: The chains' columns and log density when they began to be compared.
    forgotten: int = 0  #: How often the chains have since forgotten where they were.
    sample: PosteriorSample | None = None
    start: Array | None = None  #: The user's draws that the chains began at.

    def status(self) -> tuple[str, float]:
        return f"data {self.power:.0e}" if 0 < self.power < 1 else "data", np.nan

    def advance(self, context: Context) -> Self:
        problem, rng, given = context.problem, context.rng, context.problem.posterior_draws
        if self.x is not None:
            return self._tempered(context) if self.power < 1 else self._round(context)
        if given is None:
            x = rng.standard_normal((GROUPS * GROUP_SIZE * 4, len(problem.informed)))
            likelihood = problem.informed_weight(x, context.ledger.cache)
            if not (possible := np.flatnonzero(np.isfinite(likelihood))).size:
                raise ValueError(IMPOSSIBLE.format(len(x)))
            rows = np.resize(possible, GROUPS * GROUP_SIZE)
            return replace(self, x=x[rows], likelihood=likelihood[rows])
        if given.is_sound and not len(given.unplaced):
            return self._with_given_draws(context)
        x = starting_points(context, np.arange(CHAINS) * len(given.lower) // CHAINS)
        return replace(self, x=x, start=x, power=1.0)

    def _with_given_draws(self, context: Context, notes: tuple[str, ...] = ()) -> Self:
        assert context.problem.posterior_draws is not None
        rows = np.arange(len(context.problem.posterior_draws.lower))
        sample = PosteriorSample(starting_points(context, rows), rows * ROOTS // len(rows), 0 * rows, notes=notes)
        sample = replace(sample, is_from_given_draws=True, is_fixed=context.problem.has_fixed_draws)
        return replace(self, sample=sample, done=True)

    def _tempered(self, context: Context) -> Self:
        assert self.x is not None and self.likelihood is not None
        if self.stages >= MOST_STAGES:
            raise ValueError(NOT_REACHED)
        likelihood = self.likelihood.reshape(GROUPS, -1)
        likelihood = np.maximum(likelihood - likelihood.max(axis=1, keepdims=True), -1e290)
        rise = _rise(likelihood, 1 - self.power)
        power = 1.0 if rise == 1 - self.power else self.power + rise
        rows = [
            i * GROUP_SIZE + resample(np.exp(rise * own), GROUP_SIZE, context.rng) for i, own in enumerate(likelihood)
        ]
        density = posterior_density(context, power)
        points = density(self.x[np.concatenate(rows)])
        kernel = Hamiltonian.fitted(points, self.kernel)
        for _ in range(2):
            longest = min(kernel.longest, TEMPERING_STEPS * kernel.step)
            points, kernel = replace(kernel, duration=min(kernel.duration, longest), longest=longest).move(
                points, density, context.rng
            )
        likelihood = (points.log_density + half_square(points.x)) / power
        x = np.repeat(points.x, 2, axis=0) if power == 1 else points.x
        return replace(self, x=x, likelihood=likelihood, power=power, stages=self.stages + 1, kernel=kernel)

    def _round(self, context: Context) -> Self:
        """Refit the metric and move, until the chains have forgotten their start: twice, unless it is trusted."""
        assert self.x is not None
        density, given = posterior_density(context), context.problem.posterior_draws
        points = density(self.x)
        first, kernel = points.table if self.first is None else self.first, Hamiltonian.fitted(points, self.kernel)
        for _ in range(MOVES):
            points, kernel = kernel.move(points, density, context.rng)
        correlation, rounds = memory(first, points.table), self.rounds + 1
        has_forgotten = correlation < FORGOTTEN
        state = replace(self, x=points.x, kernel=kernel, rounds=rounds, first=first)
        root = np.arange(CHAINS) * ROOTS // CHAINS
        notes: tuple[str, ...] = ()
        start = first[:, :-1] if self.start is None else self.start
        if given is not None and (given.is_sound or points.gradient is None):
            if not has_forgotten and rounds < MOST_ROUNDS_FROM_DRAWS:
                return state
            notes = () if given.is_from_chains else (UNCHECKED,)
            if points.gradient is None and not len(given.unplaced):  # Such chains are no match for the user's.
                check_stationary(given, start, points.x, root, is_start=False)
                return self._with_given_draws(context, notes)
        elif not (has_forgotten and self.forgotten) and rounds < MOST_ROUNDS:
            return replace(state, first=None, forgotten=1) if has_forgotten else state
        elif correlation > 2 * FORGOTTEN and not self.forgotten:
            root, notes = np.arange(CHAINS) * GROUPS // CHAINS, (MIXES_POORLY,)
        if given is not None:
            check_stationary(given, start, points.x, np.arange(CHAINS) * ROOTS // CHAINS)
        return replace(
            state, sample=PosteriorSample(points.x, root, 0 * root, kernels=(kernel,), notes=notes), done=True
        )


def _rise(likelihood: Array, most: float) -> float:
    """Return the largest rise in power, up to ``most``, that keeps the share ``KEPT_SIZE`` of the groups' sizes."""

    def surplus(log_rise: float) -> float:
        weight = special.softmax(np.exp(log_rise) * likelihood, axis=1)
        return float(np.mean(1 / (weight**2).sum(axis=1))) / GROUP_SIZE - KEPT_SIZE

    return (
        most if surplus(np.log(most)) >= 0 else float(np.exp(optimize.brentq(surplus, -700, np.log(most), xtol=1e-2)))
    )
