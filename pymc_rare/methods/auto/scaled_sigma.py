"""Scaled-sigma sampling (Sun et al., 2015): look for ways of failing without following the margin.

A mode whose margin is large until just before it fails is lost by every method that descends the margin. Under a normal
law with the standard deviation s, though, a mode at the distance β has the probability Φ(-β / s), in any dimension.
With s near β each one fails often. Here the failures only point to their modes, and give no estimate.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from pymc_rare.arrays import Array
from pymc_rare.engine.task import Estimator
from pymc_rare.problem.target import Context, Target
from pymc_rare.problem.whitening import Whitening
from pymc_rare.tags import saved

#: The standard deviation s, as a share of the reliability index.
SIGMA_PER_BETA = 0.8
#: No column goes further out than where their tails on one side together hold this share of the probability.
TRUNCATED_SHARE = 0.05


def try_extreme_inputs(target: Target, v: Array) -> tuple[Array, str]:
    """Tell which draws fail, or return a finding that says why that is not known.

    They are too unlikely to matter, so a simulator may refuse them. An error counts as a refusal only if it comes
    again, and an ordinary input causes none.
    """
    try:
        return target.fails(v), ""
    except Exception as error:
        try:
            target.fails(v)
        except Exception:
            target.fails(target.rng.standard_normal((1, v.shape[1])))
        else:
            raise
        most = 6 * len(v) + 1  # Each try may bisect a batch, to find the input to blame.
        target.context.ledger.charge(most, most)
        said = " ".join([f"{type(error).__name__}: {error}", *getattr(error, "__notes__", ())])
        return np.zeros(len(v), bool), (
            "The search for hidden ways of failing was cut short, as the limit state raised an error at a very "
            f"unlikely input. Return NaN there instead. The error was {said}"
        )


@saved("scaled_sigma_sampling")
@dataclass(frozen=True, kw_only=True)
class ScaledSigmaSampling(Estimator):
    """A stage is one batch. Columns that are not named stay as they are in the prior."""

    columns: Array
    probability: float  #: Of the event, roughly.
    whitening: Whitening | None = None
    reductions: int = 0  #: How often the standard deviation was lowered.
    draws: int = 0  #: At the present one.
    failures: Array | None = None
    note: str = ""

    def status(self) -> tuple[str, float]:
        return "other modes", np.nan

    def advance(self, context: Context) -> Self:
        target = Target(context, self.whitening, margin_only=True)
        beta, most = -special.ndtri(self.probability * np.array([1, TRUNCATED_SHARE / len(self.columns)]))
        size = min(self.size - self.draws if self.draws else max(10, self.size // 12), target.room)
        # Discrete states start wider still, at nearly even odds, and are the first to be narrowed.
        discrete = np.isin(self.columns, context.problem.marginals.columns)
        sigma = 1 + (SIGMA_PER_BETA * beta - 1) / 2 ** max(self.reductions - int(discrete.any()), 0)
        sigma = sigma * np.where(discrete & (self.reductions == 0), 5, 1)
        v = context.rng.standard_normal((size, context.problem.dim))
        bound = most - 0.3 * context.rng.random((size, len(self.columns)))  # Ties would blur the gradient of a maximum.
        v[:, self.columns] = np.clip(sigma * v[:, self.columns], -bound, bound)
        failed, note = try_extreme_inputs(target, v)
        if note:
            return replace(self, failures=None, note=note, done=True)
        if self.failures is not None:
            return replace(
                self, failures=np.concatenate([self.failures, v[failed]]), draws=self.draws + size, done=True
            )
        if failed.sum() > size / 2 and self.reductions < 6:  # Each fails in many ways at once, which hides them all.
            return replace(self, reductions=self.reductions + 1)
        return replace(self, failures=v[failed], draws=size, done=not size)
