"""What the adaptive importance samplers share: trial batches, and the shares of a proposal's parts.

A proposal is a defensive mixture (Hesterberg, 1995): a close fit to the failures, beside wider parts that bound the
weights wherever the fit is wrong. Each round draws a trial batch from it. No trial enters the estimate, so choosing
by them adds no bias.
"""

from dataclasses import dataclass

import numpy as np

from pymc_rare.arrays import Array, effective_size, log_sum, normalised
from pymc_rare.engine.task import Task
from pymc_rare.importance_sampling.mixture import Mixture
from pymc_rare.importance_sampling.screening import Screen
from pymc_rare.tags import saved

MOST_COMPONENTS = 16


@saved("trial")
@dataclass(frozen=True)
class Trial:
    """The estimate and efficiency of a proposal, measured on one fresh batch."""

    probability: float
    cov2_per_draw: float  #: The estimate's cov², had it only one draw.
    effective: float  #: The effective sample size of its failures.

    @classmethod
    def of(cls, log_weight: Array, size: int, noise: float = 0.0) -> "Trial":
        """Summarise the log weights of a batch's failures. ``noise`` is the cov² of their normalising constant."""
        if not len(log_weight):
            return cls(0.0, np.inf, 0.0)
        effective = effective_size(normalised(log_weight))
        return cls(float(np.exp(log_sum(log_weight[None])[0])) / size, size / effective - 1 + size * noise, effective)


def optimal_shares(log_ratios: Array, log_target: Array, log_proposal: Array, floors: Array) -> Array:
    """Return the parts' shares α that minimise the weights' second moment, ∫ target² / Σ αₖ qₖ (He and Owen, 2014).

    The integral is estimated from failures drawn from ``log_proposal``. No share falls under its floor.
    """
    top = log_ratios.max(axis=1)
    ratios = np.exp(log_ratios - top[:, None])
    cost = normalised(2 * log_target - log_proposal - top)
    free, spare = np.full(len(floors), 1 / len(floors)), 1 - floors.sum()
    for _ in range(30):
        density = ratios @ (floors + spare * free)
        free *= np.sqrt((cost / density**2) @ ratios) + 1e-300
        free /= free.sum()
    return floors + spare * free


@dataclass(frozen=True, kw_only=True)
class AdaptiveImportanceSampling(Task):
    """A task that ends with a proposal, and with the trials by which to judge it."""

    batch: int  #: The draws of a trial.
    rounds: int  #: How many trials are still to come.
    proposal: Mixture | None = None
    screen: Screen | None = None
    trials: tuple[Trial, ...] = ()
