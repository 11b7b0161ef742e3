"""Adaptive importance sampling for a model whose variables are all discrete, with fixed probabilities.

Splitting serves such models badly: a Markov chain seldom moves from one cut set to another, so failure modes are lost.
Here each level instead fits a mixture to

    P(x) exp(-max(margin(x), 0) / width),

with the least width that leaves enough effective draws, until the width is 0. This is the project's own variant of the
improved cross-entropy method (Chan, 2024, chapters 5 and 6), which smooths with Φ(-margin / width) and fits to one
level's draws. Here the fit uses the draws of all levels. Widened fits of earlier levels, and the known cut sets, stay
in the proposal as defensive parts.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy import sparse, special

from pymc_rare.arrays import Array, effective_size, log_sum, normalised
from pymc_rare.engine.blocks import block_size
from pymc_rare.importance_sampling.adaptive import (
    MOST_COMPONENTS,
    AdaptiveImportanceSampling,
    Trial,
    optimal_shares,
)
from pymc_rare.importance_sampling.estimator import draw_proposal
from pymc_rare.importance_sampling.fitting import WeightedSample
from pymc_rare.importance_sampling.margin_surrogate import MarginSurrogate
from pymc_rare.importance_sampling.mixture import Components, Mixture, one_hot
from pymc_rare.importance_sampling.pmfs import fit_modes, inflated
from pymc_rare.importance_sampling.screening import Screen
from pymc_rare.problem.marginals import CategoricalMarginals
from pymc_rare.problem.target import Context, Target
from pymc_rare.tags import saved

#: The least share of each kind of part: the fit to the failures ("fitted"), a widened fit ("wide"), a much wider one
#: ("broad"), the known cut sets ("cuts"), cut sets like them ("similar"), and the wide parts of earlier levels.
FLOORS = {"fitted": 0.15, "wide": 0.12, "broad": 0.05, "cuts": 0.1, "similar": 0.25, "earlier": 0.02}
#: A fit needs an effective sample size of ELITE_SHARE × the batch, and gets a component per PER_COMPONENT of that.
ELITE_SHARE, PER_COMPONENT = 0.2, 16
#: The wide part moves each component's PMFs the share BLUR of the way to the one-component fit. It then flattens them,
#: by a power that would move the prior by a Kullback-Leibler divergence of at most DEFENCE.
BLUR, DEFENCE = 0.6, 1.2
#: How many earlier levels' wide parts stay in the proposal.
EARLIER = 3
#: A surrogate needs this many levels, and this many distinct margins on them.
FIRST_SCREENED, GRADED = 2, 20


def _clipped_weights(log_weight: Array) -> Array:
    """Normalise weights after cutting the √n / 4 largest down, so that no single particle decides a fit."""
    rank = max(1, min(len(log_weight), round(np.sqrt(len(log_weight)) / 4)))
    top = np.partition(log_weight, -rank)[-rank]
    return normalised(np.minimum(log_weight, top) if np.isfinite(top) else log_weight)


def _flattened(pmfs: Array, power: float) -> Array:
    """Raise PMFs to a power and normalise them. A power below 1 makes rare states likelier."""
    pmfs = pmfs**power
    return pmfs / pmfs.sum(axis=-1, keepdims=True)


def _flattening(base: Array) -> float:
    """Return the lowest power, from 0.6, that flattens the prior's PMFs by a divergence of less than ``DEFENCE``."""
    powers = np.linspace(0.6, 1, 21)
    return next(power for power in powers if special.rel_entr(base, _flattened(base, power)).sum() < DEFENCE)


def density(
    indicators: sparse.csr_array, marginals: CategoricalMarginals, mixture: Mixture, screen: Screen | None
) -> Array:
    """Return the log density of a level's draws over the prior's."""
    log_ratio = mixture.state_log_ratio(indicators, marginals)
    return log_ratio if screen is None else screen.log_ratio(indicators, log_ratio, marginals)


@saved("discrete_adaptation")
@dataclass(frozen=True, kw_only=True)
class DiscreteAdaptation(AdaptiveImportanceSampling):
    """A stage is one level. ``rounds`` counts down only once the fit is to failures alone."""

    history: tuple[tuple[Mixture, int], ...] = ()  #: Each trial's proposal and size.
    shares: dict[str, float] = field(default_factory=dict)  #: By the name of the part.
    cuts: Components | None = None  #: Each forces one known cut set.
    similar_cut_sets: Components | None = None  #: These aim at the cut sets that were not found.
    listed: bool = False  #: Whether the cut sets are nearly all there are, so that no levels are needed.
    states: Array | None = None
    margin: Array = field(default_factory=lambda: np.zeros(0))
    log_proposal: Array = field(default_factory=lambda: np.zeros(0))  #: Per draw, log Σ Nₜ qₜ / P over batches t.
    earlier: tuple[Components, ...] = ()  #: The wide parts of earlier levels.
    width: float = np.inf
    flat_levels: int = 0  #: How many levels had a median margin equal to the first level's largest.
    screens: dict[str, Screen] = field(default_factory=dict)  #: By level.
    cut_probability: float = np.inf  #: The summed probability of the known cut sets.

    def status(self) -> tuple[str, float]:
        return f"level {len(self.history) + 1}", self.trials[-1].probability if self.trials else np.nan

    def advance(self, context: Context) -> Self:
        target, marginals = Target(context, margin_only=True), context.problem.marginals
        size = min(self.batch, 4 * block_size(len(marginals)))
        last = not self.rounds or target.room < size / 2 or self.flat_levels > 3
        state, parts = self._fitted(marginals, context.rng, last)
        proposal = self.mixed(parts)
        screen = self._screen(context, proposal)
        if screen is None:
            chosen = replace(proposal, parts=tuple(part.compact() for part in proposal.parts))
        else:
            chosen, state = proposal, replace(state, screen=screen)
        if last:
            return replace(state, proposal=chosen, done=True, states=None, history=(), earlier=(), screens={})
        u, log_ratio = draw_proposal(target, chosen, screen, min(size, target.room))
        margin = np.maximum(target.evaluate(u, np.arange(len(u))).margin, 0)
        return state._tried(marginals, list(parts), proposal, marginals.states(u), margin, log_ratio)

    def _screen(self, context: Context, proposal: Mixture) -> Screen | None:
        """Screen the draws if calls are dearer than a surrogate, and the margin has enough values to fit one."""
        marginals, worthwhile = context.problem.marginals, context.problem.costly and not self.listed
        if (
            not worthwhile
            or self.states is None
            or len(self.history) < FIRST_SCREENED
            or len(np.unique(self.margin)) < GRADED
        ):
            return None
        start = self.screen.surrogate if self.screen else None
        surrogate = MarginSurrogate.fit(
            one_hot(self.states, marginals), self.margin, -self.log_proposal, start, context.rng
        )
        return Screen.of(proposal, surrogate, marginals, context.rng)

    def _tried(
        self,
        marginals: CategoricalMarginals,
        names: list[str],
        proposal: Mixture,
        states: Array,
        margin: Array,
        own: Array,
    ) -> Self:
        """Take in a batch, whose log density under its own proposal is ``own``, and update the parts' shares."""
        indicators, size = one_hot(states, marginals), len(states)
        others = [
            density(indicators, marginals, mixture, self.screens.get(str(level))) + np.log(count)
            for level, (mixture, count) in enumerate(self.history)
        ]
        log_proposal = log_sum(np.column_stack([own + np.log(size), *others]))
        if self.states is not None:
            latest = density(one_hot(self.states, marginals), marginals, proposal, self.screen) + np.log(size)
            before = np.logaddexp(self.log_proposal, latest)
            states, log_proposal = np.concatenate([self.states, states]), np.append(before, log_proposal)
        state = replace(
            self,
            states=states,
            margin=np.append(self.margin, margin),
            log_proposal=log_proposal,
            history=(*self.history, (proposal, size)),
            screens=self.screens | ({str(len(self.history)): self.screen} if self.screen else {}),
            trials=(*self.trials, Trial.of(-own[margin == 0], size)),
            rounds=self.rounds - (self.width == 0),
        )
        if self.width > 0 or not (margin == 0).any():
            return state
        floors = np.array([FLOORS[name.split()[0]] * self._relevance(name) for name in names])
        ratios = proposal.state_log_ratios(indicators[np.flatnonzero(margin == 0)], marginals)
        shares = optimal_shares(ratios, np.zeros(1), own[margin == 0], floors)
        return replace(
            state,
            shares={name: (0.5 * (s + old)) for name, s, old in zip(names, shares, proposal.shares, strict=True)},
        )

    def _relevance(self, name: str) -> float:
        """Return the factor on a part's share: less than 1 for cut sets that hold little of what the trials find."""
        found = self.trials[-1].probability if self.trials else 0.0
        if name not in ("cuts", "similar") or self.listed or not found:
            return 1.0
        return float(np.clip(5 * self.cut_probability / found, 0.2, 1))

    def mixed(self, parts: dict[str, Components]) -> Mixture:
        """Weigh the parts by their latest shares."""
        # The default shares, used until a trial has optimised them.
        usual = {
            "fitted": 0.4,
            "wide": 0.4,
            "broad": 0.05,
            "earlier": 0.04,
            "similar": 0.3,
            "cuts": 0.8 if self.listed else 0.1,
        }
        shares = np.array([self.shares.get(name, usual[name.split()[0]] * self._relevance(name)) for name in parts])
        return Mixture(tuple(parts.values()), shares / shares.sum())

    def _weights(self) -> tuple[float, Array]:
        """Return the least width that leaves enough effective draws, with the weights at that width."""
        wanted, failed = min(ELITE_SHARE * self.batch, len(self.margin) / 4), self.margin == 0
        finite = self.margin[np.isfinite(self.margin)]
        if failed.any() and (self.listed or effective_size(_clipped_weights(-self.log_proposal[failed])) >= wanted):
            return 0.0, np.where(failed, -self.log_proposal, -np.inf)
        if len(finite) and (spread := np.quantile(finite, 0.9) - finite.min()):
            for width in spread * np.geomspace(1e-3, 10, 50):
                log_weight = -self.margin / width - self.log_proposal
                if effective_size(_clipped_weights(log_weight[log_weight > log_weight.max() - 12])) >= wanted:
                    return float(width), log_weight
        return np.inf, -self.log_proposal

    def _fitted(
        self, marginals: CategoricalMarginals, rng: np.random.Generator, last: bool
    ) -> tuple[Self, dict[str, Components]]:
        """Return the state with its next width, and the next proposal's parts by name."""
        base, state = marginals.probabilities, self
        parts = {"broad": Components(marginals=marginals, pmfs=inflated(base[None], marginals, 1.5))}
        if self.states is not None:
            width, log_weight = self._weights()
            rows = np.flatnonzero(log_weight > log_weight.max() - 12)
            indicators = one_hot(self.states[rows], marginals)
            sample = WeightedSample.of_states(indicators, _clipped_weights(log_weight[rows]), marginals)
            count = int(np.clip(sample.weight.sum() / PER_COMPONENT, 2, 2 * MOST_COMPONENTS))
            fitted, blurred, single = fit_modes(sample, count, BLUR, rng)
            # The defensive part: each mode with the other modes' states a little likelier, and one product over all.
            pmfs = np.concatenate([blurred, single])
            even = np.sqrt(fitted.weights) / np.sqrt(fitted.weights).sum()
            wide = replace(fitted, weights=np.append(0.5 * even, 0.5), pmfs=_flattened(pmfs, _flattening(base)))
            parts |= {"fitted": fitted, "wide": wide}
            if last or width == 0:
                parts |= {f"earlier {i}": part for i, part in enumerate(self.earlier[::-1][:EARLIER])}
            stuck = (
                width > 0 and np.median(self.margin[-self.history[-1][1] :]) == self.margin[: self.history[0][1]].max()
            )
            earlier = (*self.earlier, wide) if width > 0 else self.earlier
            state = replace(self, width=width, earlier=earlier, flat_levels=self.flat_levels + int(stuck))
        if self.cuts is not None and (self.listed or last or state.flat_levels or state.width == 0):
            if self.similar_cut_sets is not None:
                parts["similar"] = self.similar_cut_sets
            parts["cuts"] = self.cuts
        return state, parts
