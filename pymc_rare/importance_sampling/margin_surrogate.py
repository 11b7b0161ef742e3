"""A cheap surrogate of the margin of a discrete model: the least of a few sums of effects of the states.

    margin(x) ≈ softmin over k of (offsetₖ + Σᵢ effectₖ[i, xᵢ])

Each sum is one way of failing. The value of a linear program, such as a flow or a load shed, has this form in its
capacities. It is fitted by L-BFGS, with a pseudo-Huber loss and smoothed lasso penalties. The surrogate only ranks
candidates, so its errors cost variance and never bias. The surrogate is this project's own.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import optimize, sparse

from pymc_rare.arrays import Array, normalised
from pymc_rare.tags import saved

PIECES = 16
#: In standard deviations of the margin: how soft the least is, and the error beyond which the loss is linear.
SOFTNESS, ROBUST = 0.4, 0.2
#: The absolute penalties on an effect that the pieces share, and on a piece's departure from it.
SHARED, DEPARTURE = 0.12, 0.03
#: The failures' total extra weight in the loss, as a share of the sample. Most goes to those with large importance
#: weights, which are the costliest to miss.
EMPHASIS = 0.3


def _least(values: Array) -> tuple[Array, Array]:
    """Return each row's soft minimum, and its derivatives."""
    low = values.min(axis=1, keepdims=True)
    terms = np.exp(np.maximum((low - values) / SOFTNESS, -30))
    total = terms.sum(axis=1, keepdims=True)
    return (low - SOFTNESS * np.log(total))[:, 0], terms / total


@saved("margin_surrogate")
@dataclass(frozen=True)
class MarginSurrogate:
    """Call it on the indicators of some states to get their margins, in standard deviations of those fitted."""

    effects: Array  #: A row per column of the indicators, and a column per piece.
    offsets: Array

    def __call__(self, indicators: sparse.csr_array) -> Array:
        return _least(indicators @ self.effects + self.offsets)[0]

    @classmethod
    def fit(
        cls,
        indicators: sparse.csr_array,
        margin: Array,
        log_weight: Array,
        start: Self | None,
        rng: np.random.Generator,
    ) -> Self:
        """Fit margins, of which a zero only says that the state failed."""
        margin = np.minimum(margin, np.quantile(margin[np.isfinite(margin)], 0.98))
        margin = margin / (margin.std() or 1.0)
        emphasis = np.ones(len(margin))
        if (failed := margin == 0).any():
            emphasis[failed] += EMPHASIS * len(margin) * normalised(log_weight[failed] / 2)
        if start is None:
            single = cls(np.zeros((indicators.shape[1], 1)), margin.mean(keepdims=True))._improved(
                indicators, margin, emphasis, 40
            )
            effects = single.effects * (1 + 0.7 * rng.standard_normal((indicators.shape[1], PIECES)))
            start = cls(effects, single.offsets + indicators.mean(axis=0) @ (single.effects - effects) + 2 * SOFTNESS)
        return start._improved(indicators, margin, emphasis, 100)

    def _improved(self, indicators: sparse.csr_array, margin: Array, emphasis: Array, steps: int) -> Self:
        """Return the surrogate after at most this many evaluations of the loss."""
        seen = np.flatnonzero(indicators.sum(axis=0))
        indicators, pieces = indicators[:, seen], len(self.offsets)
        across, scale = indicators.T.tocsr(), 1 / np.sqrt(indicators.mean(axis=0) + 0.02)[:, None]

        def unpacked(x: Array) -> tuple[Array, Array]:
            return x[:-pieces].reshape(-1, pieces) * scale, x[-pieces:]

        def loss(x: Array) -> tuple[float, Array]:
            effects, offsets = unpacked(x)
            value, slopes = _least(indicators @ effects + offsets)
            error = np.where(margin > 0, value - margin, np.maximum(value, 0))
            size = np.hypot(error, ROBUST)
            slopes *= (ROBUST * emphasis * error / size)[:, None]
            shared = effects.mean(axis=1, keepdims=True)
            whole, apart = np.sqrt(shared**2 + 3e-4), np.sqrt((effects - shared) ** 2 + 3e-3)
            pull = DEPARTURE * (effects - shared) / apart
            slope = across @ slopes + pull - pull.mean(axis=1, keepdims=True) + SHARED * shared / whole / pieces
            total = ROBUST * emphasis @ (size - ROBUST) + SHARED * whole.sum() + DEPARTURE * apart.sum()
            return total, np.append(slope * scale, slopes.sum(axis=0))

        first, options = np.append(self.effects[seen] / scale, self.offsets), {"maxfun": steps, "maxcor": 5}
        effects = np.zeros(self.effects.shape)
        effects[seen], offsets = unpacked(
            optimize.minimize(loss, first, jac=True, method="L-BFGS-B", options=options).x
        )
        return type(self)(effects, offsets)
