"""Minimal cut sets: the design points of a model whose variables are all discrete.

The probabilities q of unusual states are tempered to q^t, with t below 1, until failure is common. Every cut set is
then far likelier than before, and still ranks as before. Each failure is reduced, by bisection, to the few unusual
states that it needs. A cut set that was expected to come up m times was found with the chance 1 - e⁻ᵐ, so it stands for
e⁻ᵐ / (1 - e⁻ᵐ) of its kind that were not (Horvitz and Thompson, 1952).

Where they are too many to list, ``group_testing.py`` looks for likelier ones that they hide.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from pymc_rare.arrays import Array, normalised
from pymc_rare.engine.blocks import block_size
from pymc_rare.engine.task import Task
from pymc_rare.importance_sampling.mixture import Components, Mixture, one_hot, states_at
from pymc_rare.importance_sampling.screening import Screen
from pymc_rare.methods.auto.group_testing import (
    hidden_cut_sets,
    log_probability,
    margins,
    minimal_cut_sets,
    single_failures,
)
from pymc_rare.problem.marginals import CategoricalMarginals
from pymc_rare.problem.target import Context, Target
from pymc_rare.smc.branch_scaling import unit_scaling
from pymc_rare.tags import saved

#: The power falls by this factor until this share of the draws fails.
POWER_FACTOR, COMMON = 0.8, 0.25
#: A column is unusual with at most this chance. Where that is not enough for failure, the cap rises with this slope as
#: the power nears 0.
MOST_UNUSUAL, CAP_SLOPE = 0.6, 4.0
#: The search ends when the unfound probability is below this share of the found.
SATURATED = 0.002
#: A cut set is not reduced to the end if it is this much less likely than the likeliest.
NEGLIGIBLE = 1e-6
#: Kinds of cut set of which none was found leave no trace in ``unseen``, which is typically this much too low.
UNDERCOUNT = 3
#: Among more columns than this, a margin that is graded under the prior has cut sets too long to reduce.
MOST_GRADED = 2000
#: No list can be finished if the unfound probability is this many times the found.
HOPELESS = 1e6
FIRST_CUTS, MOST_CUTS, MOST_SIMILAR, MOST_STATES = 8, 400, 100, 200_000_000


def _tempered_pmfs(marginals: CategoricalMarginals, power: float) -> Array:
    """Raise the chances of each column's unusual states to a power, and leave the rest to its usual state."""
    usual = np.arange(marginals.probabilities.shape[1]) == marginals.likeliest[:, None]
    pmfs = np.where(usual, 0, marginals.probabilities**power)
    most = np.maximum(max(MOST_UNUSUAL, 1 - CAP_SLOPE * power), 1 - marginals.probabilities[usual])
    pmfs *= (most / np.maximum(pmfs.sum(axis=1), most))[:, None]
    return np.where(usual, 1 - pmfs.sum(axis=1, keepdims=True), pmfs)


def _check_claims(target: Target) -> None:
    """Compute a few scores, which nothing here needs, so that a false claim of monotonicity comes to light."""
    for _ in range(min(12, target.room // 40)):
        target.evaluate(target.rng.standard_normal((4, target.problem.dim)), np.zeros(4, int))


def _holds(marginals: CategoricalMarginals, states: Array, cuts: Array) -> Array:
    """Tell, for each row of states, which cut sets it holds."""
    involved = (cuts != marginals.likeliest).any(axis=0)
    marginals = marginals.only(involved)
    known = one_hot(cuts[:, involved], marginals)
    return (one_hot(states[:, involved], marginals) @ known.T).toarray() == known.sum(axis=1)


@saved("cut_set_search")
@dataclass(frozen=True, kw_only=True)
class CutSetSearch(Task):
    """A stage tries one power, or reduces one batch of failures."""

    power: float = 1.0
    draws: int = 0  #: At this power, once failure is common enough.
    failures: int = 0
    skipped: str = ""  #: Why no cut sets were sought, if none were: "too_many_variables" or "failure_is_common".
    cuts: Array = field(default_factory=lambda: np.zeros((0, 0), np.int8))  #: Distinct, as whole states.
    log_probability: Array = field(default_factory=lambda: np.zeros(0))
    log_tempered: Array = field(default_factory=lambda: np.zeros(0))

    alone: Array = field(default_factory=lambda: np.zeros(0))  #: In how many draws each was the only one known.
    drawn: tuple[Array, ...] = ()  #: The states of all those draws.
    is_certain: Array | None = None  #: Once the single states have been tried: which cut sets were sure to be found.
    #: Those of ``hidden_cut_sets``. They say nothing of how many long ones remain, so they are kept apart.
    hidden: Array | None = None

    def status(self) -> tuple[str, float]:
        return f"{len(self.cuts)} cut sets", self.probability if len(self.cuts) else np.nan

    @property
    def probability(self) -> float:
        """The sum over the cut sets found."""
        return float(np.exp(self.log_probability).sum())

    def _chances(self, log_tempered: Array) -> Array:
        """Return how often a cut set should have come up with no other to hide it."""
        return np.exp(log_tempered) * max(self.draws - self.failures, 0.2 * self.draws)

    @property
    def unseen(self) -> Array:
        """For each cut set, the probability of those like it that have not been found."""
        # A cut set with many near twins is hidden by them far more often than others are.
        chances = np.minimum(self._chances(self.log_tempered), np.maximum(self.alone, 1))
        unseen = np.exp(self.log_probability - chances) / -np.expm1(-chances)
        return unseen if self.is_certain is None else np.where(self.is_certain, 0.0, unseen)

    @property
    def unfound(self) -> float:
        """The probability of the cut sets not yet found, relative to those found."""
        if not len(self.cuts):
            return np.inf
        total, best = self.probability, self.log_probability.argmax()
        # One that holds 2% may be of a kind that has not come up at all.
        other = self.log_tempered[best] + self.power * (np.log(0.02 * total) - self.log_probability[best])
        return float(self.unseen.sum() / total + 0.02 * np.exp(-self._chances(other)))

    def advance(self, context: Context) -> Self:
        target, marginals = Target(context, margin_only=True), context.problem.marginals
        if self.power == 1 and not self.draws and context.problem.most_calls > 1:
            _check_claims(Target(context, scaling=unit_scaling(context.problem)))
        size = min(int(np.clip(self.draws / 2, 40, 1000)), target.room // 8, 2 * block_size(len(marginals)))
        if size < 10 or self.power < 0.003:
            return replace(self, done=True)
        uniforms = context.rng.random((size, len(marginals)), np.float32)
        drawn = states = states_at(_tempered_pmfs(marginals, self.power)[None], 0, uniforms)
        if len(self.cuts):  # A draw that holds a known cut set can teach nothing, and costs no call.
            states = states[~_holds(marginals, states, self.cuts).any(axis=1)]
        margin = margins(target, states) if len(states) else np.zeros(0)
        failed, graded = states[margin <= 0], len(np.unique(margin)) > size / 2
        failures = size - len(states) + len(failed)
        if graded and len(marginals) > MOST_GRADED and self.power == 1:
            return replace(self, done=True, skipped="too_many_variables")
        if not self.draws and failures < COMMON * size:
            return replace(self, power=self.power * POWER_FACTOR)
        if not self.draws and self.power == 1:  # Failure is common as it is, so cut sets have nothing to add.
            return replace(self, done=True, skipped="failure_is_common")
        if not self.draws and failures > FIRST_CUTS:  # Reducing long cut sets is dear, so look at a few first.
            size = np.flatnonzero(margin <= 0)[FIRST_CUTS]
            drawn, failed, failures = drawn[:size], failed[:FIRST_CUTS], FIRST_CUTS
        least = self.log_probability.max(initial=-np.inf) + np.log(NEGLIGIBLE)
        state = replace(
            self, draws=self.draws + int(size), failures=self.failures + failures, drawn=(*self.drawn, drawn)
        )
        state = state._with(marginals, minimal_cut_sets(target, failed, least)) if len(failed) else state
        state = state._counted(marginals)
        # With too many to list, a fitted mixture has to generalise; a graded margin can lead it there.
        diffuse = state.unfound > 3 and state.failures >= 30 or state.unfound > 10 and graded
        if diffuse and graded and (1 - marginals.probabilities.max(axis=1)).sum() < 1:
            cuts, is_whole = single_failures(target)
            state = state._with(marginals, cuts)._counted(marginals)
            state = replace(state, is_certain=is_whole & ((state.cuts != marginals.likeliest).sum(axis=1) == 1))
        is_unlisted = diffuse or state.unfound > HOPELESS
        if is_unlisted and context.problem.opaque and len(state.cuts) and state.hidden is None:
            state = replace(state, hidden=hidden_cut_sets(target, state.cuts))
        done = diffuse or state.unfound < SATURATED or state.draws * len(marginals) > MOST_STATES
        return replace(state, done=done, drawn=() if done else state.drawn)

    def _counted(self, marginals: CategoricalMarginals) -> Self:
        """Count the draws in which each known cut set was the only one."""
        holds = _holds(marginals, np.concatenate(self.drawn), self.cuts.reshape(-1, len(marginals)))
        return replace(self, alone=holds[holds.sum(axis=1) == 1].sum(axis=0))

    def _with(self, marginals: CategoricalMarginals, more: Array) -> Self:
        """Add cut sets to those known."""
        every = np.concatenate([self.cuts.reshape(-1, len(marginals)), more])
        cuts = every[np.unique(every.view(f"V{len(marginals)}").ravel(), return_index=True)[1]]
        real = log_probability(marginals, cuts, marginals.probabilities)
        tempered = log_probability(marginals, cuts, _tempered_pmfs(marginals, self.power))
        return replace(self, cuts=cuts, log_probability=real, log_tempered=tempered)

    def with_hidden(self, marginals: CategoricalMarginals) -> Self:
        """Return a search that holds every cut set found, for a proposal to force."""
        return self if self.hidden is None else self._with(marginals, self.hidden)

    def forcing_components(self, marginals: CategoricalMarginals) -> Components | None:
        """Return components that each force one cut set and leave all else to the prior."""
        if not len(self.cuts):
            return None
        best = np.argsort(-self.log_probability)[:MOST_CUTS]
        best = best[self.log_probability[best] > self.log_probability.max() - 16]
        # PMFs cover every column, so very many columns leave room for fewer of them.
        best = best[: max(20, 2_000_000 // len(marginals))]
        cuts = self.cuts[best]
        forced = np.eye(marginals.probabilities.shape[1])[cuts]
        pmfs = np.where((cuts != marginals.likeliest)[..., None], forced, marginals.probabilities)
        weights = np.exp(0.8 * (self.log_probability[best] - self.log_probability.max()))
        return Components(weights / weights.sum(), marginals=marginals, pmfs=pmfs)

    def similar_cut_sets(self, marginals: CategoricalMarginals) -> Components | None:
        """Return components for the cut sets not found, which tend to be made of the same states as those found."""
        if len(self.cuts) < 2 or self.unfound < SATURATED:
            return None
        best = np.argsort(-self.log_probability)[: max(8, min(MOST_SIMILAR, 200_000 // len(marginals)))]
        weights = normalised(0.25 * self.log_probability[best])
        unusual = (self.cuts[best] != marginals.likeliest)[..., None]
        forced = np.eye(marginals.probabilities.shape[1])[self.cuts[best]] * unusual
        share = np.tensordot(weights, forced, 1)
        share = np.sqrt(share) * share.sum() / max(np.sqrt(share).sum(), 1e-300)
        share /= np.maximum(share.sum(axis=1, keepdims=True) / 0.7, 1)
        blend = marginals.probabilities * (1 - share.sum(axis=1, keepdims=True)) + share
        near = np.where(unusual, 0.7 * forced + 0.3 * blend, 0.6 * marginals.probabilities + 0.4 * blend)
        return Components(np.append(0.6 * weights, 0.4), marginals=marginals, pmfs=np.concatenate([near, blend[None]]))

    def cut_set_error(
        self, marginals: CategoricalMarginals, general: Mixture, screen: Screen | None, draws: float
    ) -> float:
        """Return the root mean square error that unfound cut sets add to an estimate from this many draws.

        The found ones stand in for them, so the mixture must be one that does not force those. A cut set that
        the draws would hit adds variance, and one that they would not is simply missing.
        """
        unseen = UNDERCOUNT * self.unseen
        rows = np.argsort(-unseen)[:MOST_CUTS]
        if not len(rows):
            return 0.0
        log_ratio = general.log_ratio(marginals.in_states(self.cuts[rows], len(marginals)))
        if screen is not None:
            log_ratio = screen.log_ratio(one_hot(self.cuts[rows], marginals), log_ratio, marginals)
        one_hit = np.exp(np.minimum(-log_ratio, 700)) / draws
        order = np.argsort(-one_hit)
        as_heavy = np.cumsum(unseen[rows][order])
        return float(np.sqrt(unseen[rows][order] @ np.minimum(one_hit[order], 2 * as_heavy)))
