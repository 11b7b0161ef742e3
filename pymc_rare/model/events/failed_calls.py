"""What a call that gave no answer means for the event, under a black box's ``on_error``."""

from collections.abc import Sequence

import numpy as np
from pytensor.graph.basic import Variable

from pymc_rare.arrays import Array
from pymc_rare.model.graph.basic import operations, size


def _rules(kept: Variable) -> set[str]:
    """Return the ``on_error`` of the box that gives a value or, for an ``ifelse`` or a loop, of all those inside."""
    op = kept.owner.op
    return {op.on_error} if hasattr(op, "on_error") else {getattr(x, "on_error", "") for x in operations([kept])}


class FailedCallRule:
    """Reads failed calls from the NaN among the results that particles keep. Both rules err towards failure."""

    def __init__(self, kept: Sequence[Variable]) -> None:
        rules, sizes = list(map(_rules, kept)), np.array([size(x) for x in kept], int)
        self._fails, self._is_safe = (
            np.flatnonzero(np.repeat([x in own for own in rules], sizes)) for x in ("failed", "safe")
        )

    def __bool__(self) -> bool:
        return bool(len(self._fails) or len(self._is_safe))

    def __call__(self, margin: Array, kept: Array) -> Array:
        if not self:
            return margin
        margin = np.where(np.isnan(kept[:, self._is_safe]).any(axis=1) & np.isnan(margin), np.inf, margin)
        return np.where(np.isnan(kept[:, self._fails]).any(axis=1), np.fmin(margin, 0.0), margin)
