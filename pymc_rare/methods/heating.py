"""Look for ways of failing without following the margin.

A mode whose margin is large until just before it fails is lost by every method that descends the margin. Under
a much wider normal law, though, each mode fails often, in any dimension. Such hot failures then cool, by Markov
chains that stay within failure, to typical points of their own modes. No chain is weighted or replaced.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from pymc_rare.arrays import Array
from pymc_rare.methods.task import Sized, Task
from pymc_rare.tags import saved
from pymc_rare.target import Context, Frame, Target

#: The hot standard deviation, as a share of the reliability index.
SPREAD = 0.8
#: No column goes further out than where their tails on one side together hold this share of the probability.
BEYOND = 0.05
#: The share of moves to accept. Long steps forget the start faster than frequent ones.
ACCEPTANCE = 0.25


def moves_to_cool(columns: Array) -> int:
    return int(np.clip(3 * len(columns), 16, 48))


def _attempt(target: Target, v: Array) -> tuple[Array, str]:
    """Tell which draws fail, or why that is not known.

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
class Heating(Sized):
    """A stage is one batch. Columns that are not named stay as they are in the prior."""

    columns: Array
    probability: float  #: Of the event, roughly.
    frame: Frame | None = None
    eased: int = 0  #: How often the heat was lowered.
    draws: int = 0  #: At the present heat.
    failures: Array | None = None
    note: str = ""

    def status(self) -> tuple[str, float]:
        return "other modes", np.nan

    def advance(self, context: Context) -> Self:
        target = Target(context, self.frame, plain=True)
        index, most = -special.ndtri(self.probability * np.array([1, BEYOND / len(self.columns)]))
        size = min(self.size - self.draws if self.draws else max(10, self.size // 12), target.room)
        # Discrete states start hotter still, at nearly even odds, and are the first to be eased.
        discrete = np.isin(self.columns, context.problem.cells.columns)
        spread = 1 + (SPREAD * index - 1) / 2 ** max(self.eased - int(discrete.any()), 0)
        spread = spread * np.where(discrete & (self.eased == 0), 5, 1)
        v = context.rng.standard_normal((size, context.problem.dim))
        bound = most - 0.3 * context.rng.random((size, len(self.columns)))  # Ties would blur the gradient of a maximum.
        v[:, self.columns] = np.clip(spread * v[:, self.columns], -bound, bound)
        failed, note = _attempt(target, v)
        if note:
            return replace(self, failures=None, note=note, done=True)
        if self.failures is not None:
            return replace(
                self, failures=np.concatenate([self.failures, v[failed]]), draws=self.draws + size, done=True
            )
        if failed.sum() > size / 2 and self.eased < 6:  # Each fails in many ways at once, which hides them all.
            return replace(self, eased=self.eased + 1)
        return replace(self, failures=v[failed], draws=size, done=not size)


@saved("failure_chains")
@dataclass(frozen=True, kw_only=True)
class Cooling(Task):
    """A stage is one move of every chain. The last third of the moves are kept, every second one."""

    columns: Array
    v: Array
    frame: Frame | None = None
    log_steps: Array | None = None  #: By kind of move and chain.
    moves: int = 0
    kept: tuple[Array, ...] = ()
    note: str = ""

    def status(self) -> tuple[str, float]:
        return "other modes", np.nan

    def advance(self, context: Context) -> Self:
        target, rng = Target(context, self.frame, plain=True), context.rng
        if target.room < len(self.v):
            return replace(self, done=True)
        log_steps = np.full((2, len(self.v)), np.log(0.3)) if self.log_steps is None else self.log_steps.copy()
        x, kind = self.v[:, self.columns], self.moves % 2
        share = np.exp(log_steps[kind])[:, None]
        if kind:  # Redrawing a few columns whole cools the irrelevant ones at once. A pCN step serves any direction.
            chance = rng.random(x.shape)
            share = 1.0 * (chance <= np.maximum(share, chance.min(axis=1, keepdims=True)))
        proposed = self.v.copy()
        proposed[:, self.columns] = np.sqrt(1 - share) * x + np.sqrt(share) * rng.standard_normal(x.shape)
        accepted, note = _attempt(target, proposed)
        log_steps[kind] = np.minimum(log_steps[kind] + 0.5 * (accepted - ACCEPTANCE), -0.3)
        v, moves = np.where(accepted[:, None], proposed, self.v), self.moves + 1
        most = moves_to_cool(self.columns)
        kept = (*self.kept, v) if moves > 2 * most / 3 and kind else self.kept
        return replace(
            self, v=v, log_steps=log_steps, moves=moves, kept=kept, note=note, done=moves >= most or bool(note)
        )
