"""A problem whose black boxes can be replaced by cheap predictions: what a surrogate method sees of a model."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from pymc_rare.arrays import Array
from pymc_rare.tags import saved

#: The margin of a particle at which a prediction leaves the event undefined. It counts as safe.
UNDEFINED = 1e300

P = TypeVar("P")


@saved("box_calls")
@dataclass(frozen=True)
class BoxCalls:
    """Some calls of one black box, a flat row for each. One that gave no answer has NaN."""

    x: Array
    y: Array

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: Array) -> "BoxCalls":
        return BoxCalls(self.x[rows], self.y[rows])

    def __add__(self, other: "BoxCalls") -> "BoxCalls":
        return BoxCalls(np.concatenate([self.x, other.x]), np.concatenate([self.y, other.y]))

    @property
    def answered(self) -> Array:
        """Whether each gave a number, for some outputs at least."""
        return ~np.isnan(self.y).all(axis=1)

    @property
    def has_nan(self) -> Array:
        return np.isnan(self.y).any(axis=1)


@dataclass(frozen=True)
class Box:
    """A black box. Its predictor has a standard normal error for each output, and one more for whether it answers."""

    name: str
    inputs: int
    outputs: int
    on_error: str
    is_discrete: bool  #: Whether all its inputs are.


@dataclass(frozen=True)
class Observed:
    """What the true model gave at some particles."""

    margin: Array  #: NaN where it is undefined.
    kept: Array  #: As in ``Evaluation``.
    log_weight: Array
    calls: tuple[BoxCalls, ...]  #: By box.
    cost: int  #: The real calls that it took.
    verdicts: tuple[str, ...]  #: The boxes that returned booleans.


class Predictor(Protocol):
    """Stands in for a black box."""

    def outputs(self, x: Array, errors: Array | None) -> Array:
        """Return the predictions, off by this many standard deviations, with NaN where the box would not answer."""

    def answers(self, x: Array, errors: Array | None) -> Array:
        """Return a smooth function that is positive where no output would be NaN."""


@dataclass(frozen=True)
class Emulated(Generic[P]):
    """A model with predictors in place of its black boxes."""

    mean: P  #: With the true problem's columns.
    noisy: P  #: With the predictors' errors in the event as further columns, after those.


class Emulation(ABC, Generic[P]):
    """The black boxes of one problem."""

    boxes: list[Box]  #: Each after those whose outputs it reads.
    #: For each place where the event or the likelihood calls a box: which box, and its columns among the errors.
    uses: list[tuple[int, slice]]
    in_likelihood: bool
    report_calls: int  #: The real calls that a draw's reported variables still cost when predictors serve.
    obstacle: str  #: Why the boxes cannot be emulated, if they cannot.

    @property
    def error_columns(self) -> int:
        return self.uses[-1][1].stop

    @abstractmethod
    def stored(self) -> tuple[BoxCalls, ...]:
        """Return the calls that each box's store holds."""

    @abstractmethod
    def observe(self, u: Array, lenient: bool) -> Observed:
        """Evaluate the true model. Unless ``lenient``, an exception or an undefined margin is an error."""

    @abstractmethod
    def emulated(self, predictors: Sequence[Predictor], failing: Sequence[bool]) -> Emulated[P]:
        """Put predictors in place until the next call. Where a ``failing`` box does not answer, the particle fails."""

    @abstractmethod
    def inputs(self, u: Array, predictors: Sequence[Predictor], box: int) -> list[Array]:
        """Return the inputs of each use of a box, given the predictors of those before it."""

    @abstractmethod
    def log_weight(self, u: Array, errors: Array) -> Array:
        """Return the log weight with the predictors that are in place off by these errors."""
