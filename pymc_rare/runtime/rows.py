"""Share the rows of a slow black box among workers."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_rare.arrays import Array
from pymc_rare.runtime.workers import Workers

#: A batch that takes less than this many seconds stays here, and no piece of one is made much shorter.
SHORTEST = 0.05
PIECES_PER_WORKER = 4


def _timed(problem: Any, position: int, arguments: Sequence[Array], lenient: bool) -> tuple[Array, float]:
    start = time.perf_counter()
    return problem.functions[position](arguments, lenient), time.perf_counter() - start


class RowDistributor:
    """Runs each batch of a black box here or on workers, by what it has been seen to cost. The values are the same."""

    def __init__(self, workers: Workers) -> None:
        self.workers, self.seconds, self.used = workers, 0.0, False
        self._start = time.perf_counter()
        self._per_row: dict[int, float] = {}

    @property
    def dominates(self) -> bool:
        """Whether black boxes have taken most of the time, and so are what to share out."""
        return self.used or self.seconds > 0.5 * (time.perf_counter() - self._start) and self.seconds > SHORTEST

    def __call__(self, function: Any, arguments: Sequence[Array], lenient: bool) -> Array:
        position, rows = self.workers.problem.functions.index(function), len(arguments[0])
        # One row shows the cost, and meets any start-up work. A user's executor is running, and need not wait for that.
        if position not in self._per_row and rows > 1 and self.workers.own:
            return np.concatenate(
                [self(function, [a[part] for a in arguments], lenient) for part in (slice(1), slice(1, None))]
            )
        expected = rows * self._per_row.get(position, 0.0 if rows < 2 else SHORTEST)
        if rows < 2 or expected < SHORTEST or self.seconds + expected < self.workers.startup:
            results = [_timed(self.workers.problem, position, arguments, lenient)]
        else:
            count = self.workers.count
            pieces = min(rows, count * int(np.clip(expected / count / (8 * SHORTEST), 1, PIECES_PER_WORKER)))
            tasks = [
                (position, part, lenient) for part in zip(*(np.array_split(a, pieces) for a in arguments), strict=True)
            ]
            results = list(self.workers.run(_timed, tasks))
            self.used |= position in self._per_row
        seconds = sum(seconds for _, seconds in results)
        self.seconds, self._per_row[position] = self.seconds + seconds, seconds / rows
        return np.concatenate([values for values, _ in results])
