"""A small weighted sample of discrete states from all levels, for importance measures at any threshold."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_rare.arrays import Array
from pymc_rare.tags import saved

MOST_ROWS, MOST_STATES = 4000, 20_000_000


def most_rows(width: int) -> int:
    """Return how many states of this many variables to keep."""
    return int(np.clip(MOST_STATES // max(width, 1), 200, MOST_ROWS))


def representatives(margin: Array, weight: Array, count: int) -> tuple[Array, Array]:
    """Pick about ``count`` rows, with new weights, spread evenly over the decades of the exceedance curve.

    A row is kept with a chance in proportion to its weight over P(margin <= max(its margin, 0)), and its weight is
    divided by that chance.
    """
    order = np.argsort(margin, kind="stable")
    order = order[weight[order] > 0]
    if len(order) <= count:
        return order, weight[order]
    total = np.cumsum(weight[order])
    below = total[np.searchsorted(margin[order], np.maximum(margin[order], 0), side="right") - 1]
    chance = weight[order] / below
    chance *= count / chance.sum()
    copies = np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0)
    return order[copies > 0], (weight[order] * copies / np.maximum(chance, 1e-300))[copies > 0]


@saved("weighted_states")
@dataclass(frozen=True)
class WeightedStates:
    """States with their margins, weighted so that they represent the model not conditioned on failure."""

    states: Array  #: A column per discrete column of the problem.
    margin: Array
    weight: Array  #: The probability that each stands for.
    root: Array

    @staticmethod
    def join(parts: Sequence["WeightedStates"]) -> "WeightedStates":
        """Put samples together, and thin them to ``most_rows``."""
        whole = WeightedStates(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))
        rows, weight = representatives(whole.margin, whole.weight, most_rows(whole.states.shape[1]))
        return WeightedStates(whole.states[rows], whole.margin[rows], weight, whole.root[rows])
