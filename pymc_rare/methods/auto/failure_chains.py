"""Markov chains within failure, from the extreme draws of scaled-sigma sampling to typical points of their own modes.

Each chain keeps φ(u) 1(failure), by limiting Gaussian steps and by redrawing a few columns, in turn. No chain is
weighted or replaced, so a lesser mode keeps its own.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymc_rare.arrays import Array
from pymc_rare.engine.task import Task
from pymc_rare.problem.target import Context, Target
from pymc_rare.problem.whitening import Whitening
from pymc_rare.tags import saved

#: The share of moves to accept. Long steps forget the start faster than frequent ones.
ACCEPTANCE = 0.25


@saved("failure_chains")
@dataclass(frozen=True, kw_only=True)
class FailureChains(Task):
    """A stage is one move of every chain. The last third of the moves are kept, every second one."""

    columns: Array
    v: Array
    length: int
    whitening: Whitening | None = None
    log_steps: Array | None = None  #: By kind of move and chain.
    moves: int = 0
    kept: tuple[Array, ...] = ()

    def status(self) -> tuple[str, float]:
        return "other modes", np.nan

    def advance(self, context: Context) -> Self:
        target, rng = Target(context, self.whitening, margin_only=True), context.rng
        if target.room < len(self.v):
            return replace(self, done=True)
        log_steps = np.full((2, len(self.v)), np.log(0.3)) if self.log_steps is None else self.log_steps.copy()
        x, kind = self.v[:, self.columns], self.moves % 2
        share = np.exp(log_steps[kind])[:, None]
        if kind:  # Redrawing a few columns resets the irrelevant ones at once. The other move serves any direction.
            chance = rng.random(x.shape)
            share = 1.0 * (chance <= np.maximum(share, chance.min(axis=1, keepdims=True)))
        proposed = self.v.copy()
        proposed[:, self.columns] = np.sqrt(1 - share) * x + np.sqrt(share) * rng.standard_normal(x.shape)
        accepted = target.evaluate_where_defined(proposed).margin <= 0
        log_steps[kind] = np.minimum(log_steps[kind] + 0.5 * (accepted - ACCEPTANCE), -0.3)
        v, moves = np.where(accepted[:, None], proposed, self.v), self.moves + 1
        kept = (*self.kept, v) if moves > 2 * self.length / 3 and kind else self.kept
        return replace(self, v=v, log_steps=log_steps, moves=moves, kept=kept, done=moves >= self.length)
