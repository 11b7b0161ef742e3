"""What a surrogate says of a weighted sample of the model, and how sure it is.

The index U of a particle is the error of the predictions, in their standard deviations, that would change its verdict.
It is negative where the particle is predicted to fail. For one output compared with a limit, it is the learning
function of Echard, Gayton and Lemaire (2011). Here it is found by evaluating the user's own graph at shifted
predictions, so it serves any event.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import linalg, special

from pymc_rare.arrays import Array, effective_size, normalised
from pymc_rare.problem.base import Problem
from pymc_rare.problem.emulation import UNDEFINED, Emulated, Emulation
from pymc_rare.problem.modes import Regions
from pymc_rare.smc.tempering import Tempering
from pymc_rare.surrogates.splitting import weighted_sample

#: The band is what the probability becomes with all predictions off by this many standard deviations.
BAND = 2.0
#: The errors at which the graph is evaluated.
RADII = np.array([0.0, 1.0, 2.0, 4.0])
#: Up to this many outputs are shifted in orthogonal directions.
SIGN_PATTERNS = 8
#: A wrong verdict at an index beyond this is a surprise.
SURPRISE = 5.0
#: What an error in the log likelihood counts for, beside a like share of wrong verdicts.
LIKELIHOOD_WEIGHT = 0.3


def is_surprise(index: Array, has_failed: Array) -> Array:
    return np.where(has_failed, index, -index) > SURPRISE


def band_sides(probability: float, lower: float, upper: float) -> tuple[float, float]:
    """Return the logs of how far a band reaches below and above a probability."""
    if not probability:
        return np.inf, np.inf
    return float(np.log(probability / lower)) if lower else np.inf, float(np.log(upper / probability))


def sign_patterns(is_uncertain: Array) -> Array:
    """Return the directions in which to shift the predictions: every output up or down, in balanced combinations.

    Any two outputs go the same way in one direction, and opposite ways in another.
    """
    count = int(is_uncertain.sum())
    order = min(SIGN_PATTERNS, 1 << (count - 1).bit_length())
    signs = linalg.hadamard(order)[:, :count]
    if count > order:  # Each output gets a different binary code.
        order = max(order, count.bit_length() + 2)
        codes = 2 * np.random.default_rng(0).choice(1 << (order - 1), count, replace=False)
        signs = 1 - 2 * (codes >> np.arange(order)[:, None] & 1)
    patterns = np.zeros((2 * order, len(is_uncertain)))
    patterns[:, is_uncertain] = np.concatenate([signs, -signs])
    return patterns


def indices(noisy: Problem, u: Array, patterns: Array) -> tuple[Array, Array]:
    """Return the predicted margin of each particle, and its index U."""

    def margins(errors: Array) -> Array:
        shifted = np.hstack([u, np.broadcast_to(errors, (len(u), patterns.shape[1]))])
        return np.clip(noisy.evaluate_margin(shifted, {}).margin, -UNDEFINED, 2 * UNDEFINED)

    margin, rows = margins(0 * patterns[0]), np.arange(len(u))
    sign = np.where(margin <= 0, -1.0, 1.0)
    farthest = np.array([sign * margins(RADII[-1] * pattern) for pattern in patterns])
    worst = patterns[farthest.argmin(axis=0)]
    path = np.array([sign * margin, *(sign * margins(r * worst) for r in RADII[1:-1]), farthest.min(axis=0)])
    has_changed = np.where(sign > 0, path <= 0, path < 0)
    # Interpolate in the step that changes the verdict, or extrapolate the last.
    end = np.where(has_changed.any(axis=0), has_changed.argmax(axis=0), len(RADII) - 1)
    before, fall = path[end - 1, rows], path[end - 1, rows] - path[end, rows]
    with np.errstate(all="ignore"):
        share = np.where(fall > 0, before / fall, np.inf)
    return margin, sign * np.maximum(RADII[end - 1] + share * np.diff(RADII)[end - 1], 1e-9)


@dataclass(frozen=True)
class Candidates:
    """Distinct particles, from which the next calls are chosen."""

    u: Array
    weight: Array
    margin: Array
    index: Array
    #: If a surrogate is in the likelihood: the change in the log weight under each shift of the band, a row each.
    shifts: Array | None = None

    @classmethod
    def drawn(
        cls,
        emulation: Emulation,
        emulated: Emulated,
        patterns: Array,
        posterior: Tempering | None,
        regions: Regions | None,
        size: int,
        rng: np.random.Generator,
    ) -> "Candidates":
        """Sample towards wherever the surrogate may fail, and then towards where it does if that is much rarer."""
        sample = partial(weighted_sample, posterior=posterior, regions=regions, size=size, rng=rng)
        found = cls._judged(emulated, patterns, *sample(emulated.noisy))
        if effective_size(found.weight[found.index < 0]) < size / 20:
            found = found.with_failures(emulated, patterns, *sample(emulated.mean))
        if not emulation.in_likelihood:
            return found
        plain, *shifted = (emulation.log_weight(found.u, BAND * x) for x in (0 * patterns[0], *patterns))
        with np.errstate(invalid="ignore"):
            return replace(found, shifts=np.clip(np.nan_to_num(np.array(shifted) - plain), -30, 30))

    @classmethod
    def _judged(cls, emulated: Emulated, patterns: Array, u: Array, weight: Array) -> "Candidates":
        u = u[:, : emulated.mean.dim]
        _, first, same = np.unique(u @ np.sin(np.arange(1.0, 1 + u.shape[1])), return_index=True, return_inverse=True)
        return cls(u[first], np.bincount(same, weight), *indices(emulated.noisy, u[first], patterns))

    def with_failures(self, emulated: Emulated, patterns: Array, u: Array, weight: Array) -> "Candidates":
        """Return the safe ones of these, with the predicted failures of another weighted sample."""
        other = self._judged(emulated, patterns, u, weight)
        names = "u", "weight", "margin", "index"
        return Candidates(
            *(np.concatenate([getattr(self, x)[self.index > 0], getattr(other, x)[other.index < 0]]) for x in names)
        )

    @cached_property
    def probability(self) -> float:
        return float(self.weight @ (self.index < 0))

    @cached_property
    def band(self) -> tuple[float, float]:
        """The probability with the predictions off by ``BAND`` standard deviations, either way."""
        lower = float(self.weight @ (self.index < -BAND))
        upper = float(max(self.weight @ (self.index < BAND), self.weight @ special.ndtr(-self.index)))
        if self.shifts is None or not self.probability:
            return lower, upper
        ratios = [
            normalised(np.log(self.weight) + shift) @ (self.index < 0) / self.probability for shift in self.shifts
        ]
        return lower * min(*ratios, 1.0), min(upper * max(*ratios, 1.0), 1.0)

    def doubt(self, widened: float = 1.0) -> Array:
        """Return each particle's chance of a wrong verdict, with a like measure of error in its likelihood added."""
        doubt = special.ndtr(-np.abs(self.index) / widened)
        if self.shifts is None:
            return doubt
        error = np.minimum(np.abs(self.shifts).max(axis=0) / BAND, 1)
        return doubt + LIKELIHOOD_WEIGHT * error * (self.probability + (self.index < 0))

    def spreads(self) -> tuple[Array, Array]:
        """Return thresholds of the margin, and the cov that the band gives the probability of each."""
        margin = np.clip(self.margin, -1e150, 1e150)
        thresholds, shift = (
            np.quantile(margin, np.linspace(0, 1, 40), method="lower"),
            BAND * np.abs(margin / self.index),
        )
        lower, upper = ((margin + sign * shift <= thresholds[:, None]) @ self.weight for sign in (1, -1))
        return thresholds, np.log(upper / np.maximum(lower, 1e-4 * upper)) / (2 * BAND)

    @property
    def undefined(self) -> float:
        """The probability that the event cannot be computed."""
        return float(self.weight @ (self.margin == UNDEFINED))
