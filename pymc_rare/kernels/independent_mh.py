"""Independent Metropolis-Hastings with bound-based sampling (Chan, 2024, sections 4.3.2 and 4.B).

Proposals come from the prior, less the states already seen to lie outside the level. Sorted, those states
form a tree of prefixes, and every other state leaves that tree at exactly one branch. A proposal picks such a
branch by its probability and takes the remaining components from the prior. Only sums of positive terms
occur, so this stays exact when the excluded states hold all but 1e-15 of the prior.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymc_rare.arrays import Array
from pymc_rare.kernels.base import Kernel, metropolis
from pymc_rare.problem.marginals import CategoricalMarginals
from pymc_rare.problem.population import Population
from pymc_rare.problem.target import Target
from pymc_rare.tags import saved

#: Remembered states times components. Beyond this the least likely states are forgotten.
MOST_NUMBERS = 3_000_000


@saved("excluded_states")
@dataclass(frozen=True)
class ExcludedStates:
    """States that are not to be proposed, with the exits: the branches by which any other leaves their tree."""

    excluded: Array
    branch: Array  #: Per exit: the excluded row whose prefix it shares, the prefix's length, and the next state.
    total: Array  #: The running sum of their probabilities.

    @classmethod
    def of(cls, excluded: Array, probabilities: Array) -> "ExcludedStates":
        """Find the exits of distinct, sorted states."""
        count, width = excluded.shape
        position = np.arange(width)
        shared = np.append(-1, (excluded[1:] != excluded[:-1]).argmax(axis=1))
        is_node = position > shared[:, None]  # The first row with each prefix stands for it.
        node = np.maximum.accumulate(np.where(is_node, np.arange(count)[:, None], 0), axis=0)
        is_exit = is_node[..., None] & (probabilities > 0)
        is_exit[node, position, excluded] = False
        with np.errstate(divide="ignore"):
            log_p = np.log(probabilities)
        log_prefix = np.pad(np.cumsum(log_p[position, excluded], axis=1)[:, :-1], [(0, 0), (1, 0)])
        row, length, state = np.nonzero(is_exit)
        log_mass = log_prefix[row, length] + log_p[length, state]
        order = np.argsort(log_mass)
        return cls(
            excluded,
            np.column_stack([row, length, state])[order],
            np.cumsum(np.exp(log_mass[order] - log_mass.max())),
        )

    def draw(self, prior_states: Array, rng: np.random.Generator) -> Array:
        """Turn draws of the prior into draws of the prior without the excluded states."""
        picked = np.searchsorted(self.total, rng.random(len(prior_states)) * self.total[-1])
        row, length, state = self.branch[picked].T
        states = np.where(np.arange(prior_states.shape[1]) < length[:, None], self.excluded[row], prior_states)
        states[np.arange(len(states)), length] = state
        return states


@saved("independent_mh_kernel")
@dataclass(frozen=True)
class IndependentMHKernel(Kernel):
    """Proposes x' with probability ∝ P(x') 1(x' is not excluded), whatever the present state."""

    columns: Array
    seen: Array | None = None  #: Distinct states, sorted, and their scores.
    scores: Array | None = None
    excluded_states: ExcludedStates | None = None
    rejected: tuple[Array, ...] = ()  #: States found outside the level, and not yet among those seen.

    @property
    def on_states(self) -> bool:
        return True

    def _marginals(self, target: Target) -> CategoricalMarginals:
        return target.marginals.only(np.isin(target.marginals.columns, self.columns))

    def observed(self, target: Target, batches: list[Population]) -> Self:
        marginals = self._marginals(target)
        if len(marginals) < target.problem.dim:  # A state that is outside now need not be once the rest has moved.
            return replace(self, rejected=())
        states = [*(marginals.states(batch.u) for batch in batches), *self.rejected]
        scores = [batch.score for batch in batches] + [np.full(len(rows), np.inf) for rows in self.rejected]
        if self.seen is not None and self.scores is not None:
            states, scores = [self.seen, *states], [self.scores, *scores]
        seen = np.concatenate(states)
        _, first = np.unique(seen.view(f"V{len(marginals)}"), return_index=True)
        if len(first) * len(marginals) > MOST_NUMBERS:
            log_p = np.log(marginals.probabilities[np.arange(len(marginals)), seen[first]]).sum(axis=1)
            first = first[np.sort(np.argsort(-log_p)[: MOST_NUMBERS // len(marginals)])]
        return replace(self, seen=seen[first], scores=np.concatenate(scores)[first], rejected=())

    def fitted(self, target: Target, seeds: Population, threshold: float) -> Self:
        if self.seen is None or self.scores is None or not (outside := self.scores > threshold).any():
            return self
        return replace(
            self, excluded_states=ExcludedStates.of(self.seen[outside], self._marginals(target).probabilities)
        )

    def propose(self, target: Target, u: Array) -> Array:
        """Redraw the kernel's columns."""
        marginals, rng = self._marginals(target), target.rng
        proposal = u.copy()
        proposal[:, marginals.columns] = rng.standard_normal((len(u), len(marginals)))
        if self.excluded_states is not None:
            proposal[:, marginals.columns] = marginals.latents(
                self.excluded_states.draw(marginals.states(proposal), rng), rng
            )
        return proposal

    def step(
        self, target: Target, particles: Population, threshold: float, gain: float
    ) -> tuple[Population, float, Self]:
        marginals, proposal = self._marginals(target), self.propose(target, particles.u)
        changed = (marginals.states(proposal) != marginals.states(particles.u)).any(axis=1)
        moved, accepted = metropolis(target, particles, proposal, threshold, changed)
        outside, kernel = changed & ~accepted, self
        # Without data or an empty budget to blame, a rejected state is outside this level and all later ones.
        if gain and not target.weighted and target.context.room and outside.any():
            kernel = replace(self, rejected=(*self.rejected, marginals.states(proposal[outside])))
            if sum(map(len, kernel.rejected)) > (0 if self.seen is None else len(self.seen)) / 8:
                kernel = kernel.observed(target, []).fitted(target, particles, threshold)
        return moved, float(1 - outside.mean()), kernel
