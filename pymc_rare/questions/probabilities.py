"""The probability of each of several events."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from pymc_rare.model.compiler import NotRandom
from pymc_rare.questions.several import NOT_RUN, Several, warn_of
from pymc_rare.results.diagnostics import diagnose
from pymc_rare.results.estimate import estimate
from pymc_rare.results.labels import plain_labels

COLUMNS = ("probability", "lower", "upper", "cov", "calls", "findings")


def probabilities(events: Any, **options: Any) -> xr.Dataset:
    """Return the probability of every element of a tensor, such as each site or each threshold, or of named events.

    Parameters
    ----------
    events
        A boolean tensor or a margin of any shape, or its name. Or a mapping from names to scalar events.
    **options
        Those of ``sample_rare``. ``target_cov`` and ``max_calls`` hold for each event on its own, a
        ``checkpoint`` becomes a numbered file for each, and ``draws`` is 1,000 by default. No draws are returned,
        so ``var_names`` gives a warning.

    Returns
    -------
    Dataset
        On the tensor's dims, or along ``event``: ``probability``, its 95% interval ``lower`` and ``upper``, ``cov``,
        ``calls``, and ``findings``, which is text with a line for each, and empty when nothing is wrong.

    Examples
    --------
    >>> with pm.Model(coords={"site": ["mill", "bridge"]}):
    ...     found = pmr.probabilities(pm.Normal("level", [10, 12], 2, dims="site") > 18, random_seed=1)
    >>> print(f"{found['probability'].sel(site='bridge'):.0e}")
    1e-03
    """
    if isinstance(events, list | tuple) or isinstance(events, Mapping) and not events:
        raise TypeError("probabilities takes a tensor, or a mapping from names to events. Name them, or use pt.stack.")
    several = Several("probabilities", list(events.values()) if isinstance(events, Mapping) else [events], options)
    cases: list[tuple[int, tuple[int, ...] | None]]
    if isinstance(events, Mapping):
        if wide := [name for i, name in enumerate(events) if np.prod(several.compiled.shape(i)) != 1]:
            raise ValueError(f"The event {wide[0]!r} is not a scalar. Join it with pt.any, or pass it by itself.")
        dims, coords, cases = ["event"], {"event": plain_labels(list(events))}, [(i, None) for i in range(len(events))]
    else:
        dims, coords = several.axes(0, COLUMNS)
        cases = [(0, index) for index in np.ndindex(several.compiled.shape(0))]
    rows = several.each(lambda case: _row(several, *case), cases, "Events")
    rows += [(np.nan, 0.0, 1.0, np.nan, 0, NOT_RUN)] * (len(cases) - len(rows))
    shape = [len(labels) for labels in coords.values()]

    def label(i: int) -> str:
        place = zip(coords.items(), np.unravel_index(i, shape), strict=True)
        return ", ".join(f"{dim} {labels[j]}" for (dim, labels), j in place) or "the event"

    warn_of([row[-1] for row in rows], label)
    table = {name: (dims, np.reshape([row[i] for row in rows], shape)) for i, name in enumerate(COLUMNS)}
    return xr.Dataset(table, coords)


def _row(several: Several, position: int, index: tuple[int, ...] | None) -> tuple[float, float, float, float, int, str]:
    try:
        problem = several.compiled.problem(position, index)
    except NotRandom as certain:
        return certain.probability, certain.probability, certain.probability, 0.0, 0, str(certain)
    events = several.compiled.events[position]
    result = several.run(events[index] if index else events, problem)
    found = estimate(result)
    return found.probability, *found.interval, found.cov, found.calls, "\n".join(diagnose(result))
