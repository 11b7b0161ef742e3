"""The continuous score of a monotone binary function of binary components (Paredes et al., 2022, eq. 13).

Components switch towards the event in the order of their own scores, and the event's score is that of the one that
brings it about. Monotonicity lets bisection find that one.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable

from pymc_rare.arrays import Array
from pymc_rare.model.graph.ops import Monotone
from pymc_rare.model.numeric.program import Session
from pymc_rare.simulators.cache import cached_rows
from pymc_rare.simulators.function import UserFunction
from pymc_rare.simulators.ops import FunctionOp
from pymc_rare.simulators.signature import shown

#: Calls that each batch of scores spends on checking a claim of monotonicity.
SPOT_CHECKS = 4


class MonotoneBox(FunctionOp, Monotone):
    """A binary function of binary components that is claimed to be monotone."""

    def __init__(self, function: UserFunction, cache: bool, increasing: bool | None) -> None:
        super().__init__(function, cache)
        self.increasing = increasing

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, list(inputs), [pt.scalar(dtype="bool")])

    def run_in_session(self, session: Session, *values: Array) -> Any:
        result = cached_rows(self.function, self.key, values, session)[:, 0]
        if not np.isin(result, (0, 1)).all():
            raise ValueError(
                f"The black box {self.function.name} has monotone= but returned {result[~np.isin(result, (0, 1))][0]}. "
                "Return a boolean, or drop monotone= and return a margin."
            )
        return result > 0

    def critical(self, inputs: Sequence[Variable], scores: Callable[[bool], list[Variable]], want: bool) -> Variable:
        states = [True, False] if self.increasing is None else [want == self.increasing]
        layout = [(score.type.shape, x.type.dtype) for score, x in zip(scores(states[0]), inputs, strict=True)]
        flat = [pt.concatenate([score.ravel() for score in scores(state)]) for state in states]
        return _Bisection(self, layout, states, want)(*flat)


class _Bisection(FunctionOp):
    """The score of a monotone black box, in about log2(n) calls for n components."""

    def __init__(self, box: MonotoneBox, layout: list[tuple[Any, str]], states: list[bool], want: bool) -> None:
        super().__init__(box.function, box.cache)
        self.box, self.layout, self.states, self.want = box, layout, states, want
        self.components = sum(int(np.prod(shape)) for shape, _ in layout)
        self.most_calls = int(np.ceil(np.log2(self.components))) + 2 + SPOT_CHECKS

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, list(inputs), [pt.scalar(dtype="float64")])

    def _holds(self, session: Session, states: Array) -> Array:
        ends = np.cumsum([int(np.prod(shape)) for shape, _ in self.layout])[:-1]
        parts = zip(np.split(states, ends, axis=1), self.layout, strict=True)
        arguments = [part.reshape(len(part), *shape).astype(dtype) for part, (shape, dtype) in parts]
        return self.box.run_in_session(session, *arguments) == self.want

    def _false_claim(self, example: Array) -> ValueError:
        return ValueError(
            f"The black box {self.function.name} is not monotone as claimed: its result at the component states "
            f"{shown([example.astype(int)])} contradicts its other results. Correct or drop monotone=."
        )

    def run_in_session(self, session: Session, *scores: Array) -> Any:
        m = self.components
        all_on, all_off = self._holds(session, np.repeat([[True], [False]], m, axis=1))
        if all_on == all_off or all_on not in self.states:
            raise self._false_claim(np.ones(m, bool))
        score = scores[self.states.index(all_on)]
        order = np.argsort(score, axis=1)
        rank = np.argsort(order, axis=1)
        low, high = np.zeros(len(score), int), np.full(len(score), m)
        while len(rows := np.flatnonzero(high - low > 1)):
            middle = (low[rows] + high[rows]) // 2
            holds = self._holds(session, (rank[rows] < middle[:, None]) == all_on)
            low[rows], high[rows] = np.where(holds, low[rows], middle), np.where(holds, middle, high[rows])
        critical = np.take_along_axis(score, np.take_along_axis(order, high[:, None] - 1, axis=1), axis=1)[:, 0]
        # Check counts that the search skipped, and the particles' own states, which decide the answer.
        rows = np.arange(min(SPOT_CHECKS, len(score)))
        anywhere = np.abs(score[rows, 0]).view(np.uint64) % np.uint64(m + 1)
        counts = np.where(rows % 2, (score[rows] <= 0).sum(axis=1), anywhere.astype(int))
        trial = (rank[rows] < counts[:, None]) == all_on
        if (wrong := self._holds(session, trial) != (counts >= high[rows])).any():
            raise self._false_claim(trial[wrong][0])
        return np.where(np.isnan(score).any(axis=1), np.nan, critical)
