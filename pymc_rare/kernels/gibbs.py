"""A Gibbs sweep over discrete variables (Geman and Geman, 1984).

Each in turn is redrawn from P(xᵢ | its parents), and the new state is kept if the level and the data allow it. A
redraw that leaves the state as it was costs no call, so a sweep over reliable components costs about two calls per
failed one, not one per component. A redrawn parent carries its children along through their latent normals.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_rare.arrays import Array
from pymc_rare.kernels.base import Kernel, metropolis
from pymc_rare.problem.population import Population
from pymc_rare.problem.target import Target
from pymc_rare.tags import saved


@saved("gibbs_kernel")
@dataclass(frozen=True)
class GibbsKernel(Kernel):
    """A step is one sweep over ``columns``. Nothing is tuned."""

    columns: Array

    @property
    def on_states(self) -> bool:
        return True

    def step(
        self, target: Target, particles: Population, threshold: float, gain: float
    ) -> tuple[Population, float, Self]:
        particles, outcomes = particles.copy(), []
        fresh = target.rng.standard_normal(particles.u.shape)

        def attempt(rows: Array, columns: Array | int) -> None:
            some = particles[rows]
            proposal = some.u.copy()
            proposal[np.arange(len(rows)), columns] = fresh[rows, columns]
            particles[rows], accepted = metropolis(target, some, proposal, threshold)
            outcomes.append(accepted)

        # With fixed probabilities it is known beforehand which redraws change a state. Every particle then
        # tries its first change in one batch, then its second, and so on.
        marginals = target.marginals.only(np.isin(target.marginals.columns, self.columns))
        changes = marginals.states(fresh) != marginals.states(particles.u)
        particles.u[:, marginals.columns] = np.where(
            changes, particles.u[:, marginals.columns], fresh[:, marginals.columns]
        )
        rows, where = np.nonzero(changes)
        turn = np.arange(len(rows)) - np.searchsorted(rows, rows)
        for k in range(turn.max(initial=-1) + 1):
            attempt(rows[turn == k], marginals.columns[where[turn == k]])

        for column in np.setdiff1d(self.columns, marginals.columns):
            proposal = particles.u.copy()
            proposal[:, column] = fresh[:, column]
            before, after = (target.problem.states(target.unwhiten(u)) for u in (particles.u, proposal))
            changed = (before != after).any(axis=1)
            particles.u[~changed, column] = fresh[~changed, column]
            if changed.any():
                attempt(np.flatnonzero(changed), column)
        return particles, float(np.concatenate(outcomes).mean()) if outcomes else 1.0, self
