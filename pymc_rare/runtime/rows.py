"""Share the rows of a slow black box among workers."""

import time
from collections.abc import Iterator, Sequence
from concurrent import futures
from typing import Any

import numpy as np

from pymc_rare.arrays import Array
from pymc_rare.runtime.workers import Workers
from pymc_rare.simulators.meter import CallLog, Meter, current_meter, metered

#: A batch that takes less than this many seconds stays here, and no piece of one is made much shorter.
SHORTEST = 0.05
PIECES_PER_WORKER = 4

Answers = tuple[Array, float, CallLog]


def _timed(function: Any, arguments: Sequence[Array], lenient: bool, meter: Meter) -> Answers:
    start = time.perf_counter()
    with metered(meter):
        return function(arguments, lenient), time.perf_counter() - start, meter.log


def _on_worker(problem: Any, position: int, *rest: Any) -> Answers:
    return _timed(problem.functions[position], *rest)


class RowDistributor:
    """Runs each batch of a black box here or on workers, by what it has been seen to cost. The values are the same.

    Without an executor, up to ``programs`` calls of an external program run at once, each watched by a thread.
    """

    def __init__(self, workers: Workers, programs: int) -> None:
        self.workers, self.seconds, self.used = workers, 0.0, False
        self._threads = futures.ThreadPoolExecutor(programs)
        self._start = time.perf_counter()
        self._per_row: dict[int, float] = {}

    @property
    def dominates(self) -> bool:
        """Whether black boxes have taken most of the time, and so are what to share out."""
        return self.used or self.seconds > 0.5 * (time.perf_counter() - self._start) and self.seconds > SHORTEST

    def __call__(self, function: Any, arguments: Sequence[Array], lenient: bool) -> Array:
        if function.is_program and self.workers.own:
            self.used = True
            return self._gathered(self._in_threads(function, arguments, lenient))[0]
        if not self.workers.are_several or function not in self.workers.problem.functions:
            return function(arguments, lenient)
        position, rows, count = self.workers.problem.functions.index(function), len(arguments[0]), self.workers.count
        # One row shows the cost, and meets any start-up work. A user's executor is running, and need not wait for that.
        if position not in self._per_row and rows > 1 and self.workers.own:
            return np.concatenate(
                [self(function, [a[part] for a in arguments], lenient) for part in (slice(1), slice(1, None))]
            )
        expected = rows * self._per_row.get(position, 0.0 if rows < 2 else SHORTEST)
        if rows < 2 or expected < SHORTEST or self.seconds + expected < self.workers.startup:
            values, seconds, _ = _timed(function, arguments, lenient, current_meter())
        else:
            is_slow = expected > 4 * SHORTEST * rows and not function.batched
            share = int(np.clip(expected / count / (8 * SHORTEST), 1, PIECES_PER_WORKER))
            pieces = zip(
                *(np.array_split(a, rows if is_slow else min(rows, count * share)) for a in arguments), strict=True
            )
            tasks = [(position, piece, lenient, current_meter().for_worker()) for piece in pieces]
            values, seconds = self._gathered(self.workers.run(_on_worker, tasks))
            self.used |= position in self._per_row
        self.seconds, self._per_row[position] = self.seconds + seconds, seconds / rows
        return values

    def _in_threads(self, function: Any, arguments: Sequence[Array], lenient: bool) -> Iterator[tuple[int, Answers]]:
        pending = {
            self._threads.submit(
                _timed, function, [a[i : i + 1] for a in arguments], lenient, current_meter().for_worker()
            ): i
            for i in range(len(arguments[0]))
        }
        try:
            yield from ((pending[future], future.result()) for future in futures.as_completed(pending))
        finally:
            for future in pending:
                future.cancel()

    def _gathered(self, pieces: Iterator[tuple[int, Answers]]) -> tuple[Array, float]:
        """Count each piece's calls as it ends, and return the values of all in order, with their seconds."""
        meter, done = current_meter(), {}
        for i, answers in pieces:
            done[i] = answers
            meter.add(CallLog(answers[2].calls))
        ordered = [done[i] for i in sorted(done)]
        for _, _, log in ordered:
            meter.add(CallLog(0, log.failed, log.failures))
        return np.concatenate([values for values, _, _ in ordered]), sum(seconds for _, seconds, _ in ordered)

    def close(self) -> None:
        self._threads.shutdown(cancel_futures=True)
