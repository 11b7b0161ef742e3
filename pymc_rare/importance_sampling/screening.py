"""Draw many candidates from a mixture, and spend calls on those that matter.

A candidate matters if its weight is large and a surrogate ranks it near failure. Each is picked with a known
chance, by which its weight is divided (Horvitz and Thompson, 1952), so the estimate is unbiased whatever the
surrogate says. Some are picked blindly, which bounds what a wrong surrogate can cost.

The chance is in proportion to ``BLIND`` + c × importance weight × interest, up to a cap, where c makes its mean 1. The
*interest* of a candidate is 1 if the surrogate ranks it among those nearest failure, and falls with its rank. This rule
is the project's own.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import optimize, sparse

from pymc_rare.arrays import Array, resample
from pymc_rare.engine.blocks import block_size
from pymc_rare.importance_sampling.margin_surrogate import MarginSurrogate
from pymc_rare.importance_sampling.mixture import Mixture, one_hot
from pymc_rare.problem.marginals import CategoricalMarginals
from pymc_rare.tags import saved

#: The share of the calls that ignore the surrogate. The weights' second moment grows by at most its inverse.
BLIND = 0.3
#: Interest is min(1, (FULL_INTEREST × p / P)^INTEREST_DECAY). Here P is the prior probability of a surrogate margin as
#: low as the candidate's, and p the surrogate's own failure probability.
FULL_INTEREST, INTEREST_DECAY = 3, 1.5


def _per_call(marginals: CategoricalMarginals) -> int:
    """Return how many candidates to draw for each one that is evaluated."""
    return int(np.clip(60_000 // len(marginals), 4, 30))


def _candidates(
    mixture: Mixture, surrogate: MarginSurrogate, marginals: CategoricalMarginals, count: int, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Return states, with their log density over the prior's and the surrogate's margin."""
    states = mixture.draw_states(count, rng)
    indicators = one_hot(states, marginals)
    return states, mixture.state_log_ratio(indicators, marginals), surrogate(indicators)


def _gain(log_need: Array, marginals: CategoricalMarginals) -> Array:
    """Return a candidate's chance of being picked over the average one's, capped so that few are picked twice."""
    return BLIND + np.exp(np.minimum(log_need, np.log(0.9 * _per_call(marginals))))


@saved("screen")
@dataclass(frozen=True)
class Screen:
    """Picks a candidate with a chance ∝ ``BLIND`` + its importance weight × the interest in its surrogate margin."""

    surrogate: MarginSurrogate
    margins: Array  #: Rising values of the surrogate, and the log of the interest in each.
    log_interest: Array

    @classmethod
    def of(
        cls, mixture: Mixture, surrogate: MarginSurrogate, marginals: CategoricalMarginals, rng: np.random.Generator
    ) -> Self:
        """Scale the interest on a sample of candidates. This makes no calls."""
        _, log_ratio, margin = _candidates(mixture, surrogate, marginals, min(10_000, block_size(len(marginals))), rng)
        order = np.argsort(margin)
        log_ratio, margin = log_ratio[order], margin[order]
        log_mass = np.logaddexp.accumulate(-log_ratio)
        log_cutoff = (
            np.log(FULL_INTEREST) + log_mass[min(max(int((margin <= 0).sum()), len(margin) // 100), len(margin) - 1)]
        )
        log_interest = -INTEREST_DECAY * np.maximum(log_mass - log_cutoff, 0)
        need = log_interest - log_ratio
        scale = optimize.brentq(lambda x: _gain(need + x, marginals).mean() - 1, -need.max() - 1, 1 - need.min())
        knots = np.linspace(0, len(margin) - 1, 200).astype(int)
        return cls(surrogate, margin[knots], log_interest[knots] + scale)

    def _gain(self, margin: Array, log_ratio: Array, marginals: CategoricalMarginals) -> Array:
        return _gain(np.interp(margin, self.margins, self.log_interest) - log_ratio, marginals)

    def log_ratio(self, indicators: sparse.csr_array, unscreened: Array, marginals: CategoricalMarginals) -> Array:
        """Turn the mixture's log density into that of the picks: only nearly normalised, so for fitting alone."""
        return unscreened + np.log(self._gain(self.surrogate(indicators), unscreened, marginals))

    def draw(
        self, mixture: Mixture, marginals: CategoricalMarginals, count: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Return states, and minus the log of weights under which they are an unbiased sample of the prior."""
        per_call, picks = _per_call(marginals), []
        most = max(1, min(block_size(len(marginals)), block_size(mixture.size), 20_000) // per_call)
        for first in range(0, count, most):
            size = min(most, count - first)
            states, log_ratio, margin = _candidates(mixture, self.surrogate, marginals, size * per_call, rng)
            gain = self._gain(margin, log_ratio, marginals)
            rows = resample(gain, size, rng)
            picks.append((states[rows], log_ratio[rows] + np.log(gain[rows] / gain.mean())))
        return np.concatenate([pick[0] for pick in picks]), np.concatenate([pick[1] for pick in picks])
