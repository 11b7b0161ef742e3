"""Draw many candidates from a mixture, and spend calls on those that matter.

A candidate matters if its weight is large and a surrogate ranks it near failure. Each is picked with a known
chance, by which its weight is divided (Horvitz and Thompson, 1952), so the estimate is unbiased whatever the
surrogate says. Some are picked blindly, which bounds what a wrong surrogate can cost.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import optimize, sparse

from pymc_rare.arrays import Array, resample
from pymc_rare.engine.blocks import block_size
from pymc_rare.importance_sampling.margin_surrogate import Surrogate
from pymc_rare.importance_sampling.mixture import Mixture, one_hot
from pymc_rare.problem.marginals import Cells
from pymc_rare.tags import saved

#: The share of the calls that ignore the surrogate. The weights' second moment grows by at most its inverse.
BLIND = 0.3
#: Interest is full in the top ranks, which hold this many times the surrogate's own failure probability, and then
#: falls as this power of the probability of ranking as high.
KNEE, FALL = 3, 1.5


def _per_call(cells: Cells) -> int:
    return int(np.clip(60_000 // len(cells), 4, 30))


def _candidates(
    mixture: Mixture, surrogate: Surrogate, cells: Cells, count: int, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Return states, with their log density over the prior's and the surrogate's margin."""
    states = mixture.draw_states(count, rng)
    marks = one_hot(states, cells)
    return states, mixture.state_log_ratio(marks, cells), surrogate(marks)


def _gain(log_need: Array, cells: Cells) -> Array:
    """Return how much likelier a candidate is to be picked than the average one. Few can be picked twice."""
    return BLIND + np.exp(np.minimum(log_need, np.log(0.9 * _per_call(cells))))


@saved("screen")
@dataclass(frozen=True)
class Screen:
    surrogate: Surrogate
    margins: Array  #: Rising values of the surrogate, and the log of the interest in each.
    log_interest: Array

    @classmethod
    def of(cls, mixture: Mixture, surrogate: Surrogate, cells: Cells, rng: np.random.Generator) -> Self:
        """Scale the interest on a sample of candidates. This makes no calls."""
        _, log_ratio, margin = _candidates(mixture, surrogate, cells, min(10_000, block_size(len(cells))), rng)
        order = np.argsort(margin)
        log_ratio, margin = log_ratio[order], margin[order]
        log_mass = np.logaddexp.accumulate(-log_ratio)
        knee = np.log(KNEE) + log_mass[min(max(int((margin <= 0).sum()), len(margin) // 100), len(margin) - 1)]
        log_interest = -FALL * np.maximum(log_mass - knee, 0)
        need = log_interest - log_ratio
        scale = optimize.brentq(lambda x: _gain(need + x, cells).mean() - 1, -need.max() - 1, 1 - need.min())
        knots = np.linspace(0, len(margin) - 1, 200).astype(int)
        return cls(surrogate, margin[knots], log_interest[knots] + scale)

    def _gain(self, margin: Array, log_ratio: Array, cells: Cells) -> Array:
        return _gain(np.interp(margin, self.margins, self.log_interest) - log_ratio, cells)

    def log_ratio(self, marks: sparse.csr_array, unscreened: Array, cells: Cells) -> Array:
        """Turn the mixture's log density into that of the picks. It is normalised only nearly, so it serves fits."""
        return unscreened + np.log(self._gain(self.surrogate(marks), unscreened, cells))

    def draw(self, mixture: Mixture, cells: Cells, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return states, and minus the log of weights under which they are an unbiased sample of the prior."""
        per_call, picks = _per_call(cells), []
        most = max(1, min(block_size(len(cells)), block_size(mixture.size), 20_000) // per_call)
        for first in range(0, count, most):
            size = min(most, count - first)
            states, log_ratio, margin = _candidates(mixture, self.surrogate, cells, size * per_call, rng)
            gain = self._gain(margin, log_ratio, cells)
            rows = resample(gain, size, rng)
            picks.append((states[rows], log_ratio[rows] + np.log(gain[rows] / gain.mean())))
        return np.concatenate([pick[0] for pick in picks]), np.concatenate([pick[1] for pick in picks])
