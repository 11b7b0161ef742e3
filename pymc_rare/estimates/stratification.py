"""Add up independent estimates for the states of a switch: P(failure) = Σ P(state) P(failure | state)."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from pymc_rare.estimates.pooling import joined
from pymc_rare.estimates.run import Run


def total(runs: Sequence[Run], chances: Sequence[float]) -> Run:
    """Return the sum, given each state's estimate and chance. The chances that are left over count as unexplored.

    Each side of its interval adds that side of the states' intervals in quadrature (Zou and Donner, 2008), so a state
    with few lineages or no failure keeps its long upper side. Its levels are those of the state that fails most, and
    its largest weights those of the state that adds the most variance.
    """
    prior, explored, size = np.array(chances), sum(chances), sum(run.size for run in runs)
    parts = [replace(run, size=x, independent=False, binomial=False) for run, x in zip(runs, prior, strict=True)]
    whole, own = reduce(joined, parts), prior * [run.probability for run in runs]
    probability = min(float(own.sum()), 1.0)
    below, above = np.hypot.reduce(prior[:, None] * [run.interval for run in runs] - own[:, None], axis=0, initial=0)
    upper = min(1.0, probability + above + (1 - explored if explored < 1 - 1e-12 else 0.0))
    noisiest = int(np.argmax(own * np.sqrt([run.cov2 for run in runs])))
    weights = runs[noisiest].largest_weights
    return replace(
        whole,
        probability=probability,
        bound=upper,
        size=size,
        levels=runs[int(own.argmax())].levels,
        curve=whole.curve and replace(whole.curve, probability=whole.curve.probability * explored),
        largest_weights=None if weights is None else weights * prior[noisiest] * size / runs[noisiest].size,
        exact_interval=(max(probability - float(below), 0.0), float(upper)),
    )
