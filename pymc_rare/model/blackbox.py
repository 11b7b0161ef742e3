"""NumPy functions and external simulators inside a model."""

import copy
import hashlib
from collections.abc import Callable, Sequence
from functools import partial, update_wrapper
from itertools import islice
from typing import Any

import cloudpickle
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors

from pymc_rare.arrays import Array
from pymc_rare.compat import DifferentiableOp
from pymc_rare.model.graphs import is_constant
from pymc_rare.model.numeric.program import SPREAD, Session
from pymc_rare.model.numeric.registry import stretch
from pymc_rare.model.ops import Monotone

#: The cache forgets its oldest half when it holds more results, or more numbers, than this.
CACHE_ENTRIES, CACHE_NUMBERS = 200_000, 4_000_000
#: Calls that each batch of scores spends on checking a claim of monotonicity.
SPOT_CHECKS = 4


class Function:
    """A user's function, applied to many rows."""

    def __init__(self, function: Callable[..., Any], batched: bool, shape: tuple[int, ...]) -> None:
        self.function, self.batched, self.shape = function, batched, shape
        self.name = getattr(function, "__name__", type(function).__name__)
        self.is_own = str(getattr(getattr(function, "func", function), "__module__", "")).startswith("pymc_rare.")

    def __call__(self, arguments: Sequence[Array]) -> Array:
        """Return a row of numbers per particle: the result, then whether it was boolean."""
        n = len(arguments[0])
        if self.batched:
            parts = [self._checked(self._on_batch(arguments), (n, *self.shape))]
        else:
            parts = [self._checked(self._on_row([a[i] for a in arguments]), self.shape) for i in range(n)]
        values = np.array(parts, dtype=float).reshape(n, -1)
        return np.column_stack([values, np.full(n, all(part.dtype == bool for part in parts))])

    def _on_row(self, row: Sequence[Any]) -> Any:
        try:
            # Copies, since the function may write to its arguments.
            return self.function(*(x.copy() for x in row))
        except Exception as error:
            error.add_note(f"The black box {self.name} raised this on the input {_shown(row)}.")
            raise

    def _on_batch(self, arguments: Sequence[Array]) -> Any:
        try:
            return self.function(*(a.copy() for a in arguments))
        except Exception as error:
            while len(arguments[0]) > 1:
                half = len(arguments[0]) // 2
                halves = [[a[:half] for a in arguments], [a[half:] for a in arguments]]
                if (guilty := next(filter(self._raises, halves), None)) is None:
                    break
                arguments = guilty
            error.add_note(f"The black box {self.name} raised this on the batch {_shown(arguments)}.")
            raise

    def _raises(self, arguments: Sequence[Array]) -> bool:
        try:
            self.function(*(a.copy() for a in arguments))
        except Exception:
            return True
        return False

    def _checked(self, result: Any, shape: tuple[int, ...]) -> Array:
        value = np.array(result)  # A copy, since the function may use its array again.
        if value.dtype.kind not in "biuf":
            raise TypeError(f"The black box {self.name} returned {result!r}. It must return real numbers.")
        if value.shape != shape and value.squeeze().shape != np.empty(shape).squeeze().shape:
            raise ValueError(
                f"The black box {self.name} returned shape {value.shape}, not {shape}. Declare the shape of one "
                "particle's result with shape=; with batched=True, return one result per row of the arguments."
            )
        return value.reshape(shape)


def _shown(values: Sequence[Any]) -> str:
    return "(" + ", ".join(np.array2string(np.asarray(v), threshold=200, floatmode="unique") for v in values) + ")"


def _is_discrete(variable: Variable) -> bool:
    """Tell whether a tensor varies only through whole numbers."""
    whole = [x for x in ancestors([variable]) if not getattr(x.type, "dtype", "int").startswith("float")]
    return all(x.owner is not None or is_constant(x) or x in whole for x in ancestors([variable], blockers=whole))


def cached_rows(function: Function, key: bytes | None, arguments: Sequence[Array], session: Session) -> Array:
    """Apply a function to rows, through the cache if it has a key there, and count the calls."""
    n = max(map(len, arguments))
    arguments = [stretch(a, n) for a in arguments]
    run = function if (spread := SPREAD.get()) is None else partial(spread, function)
    if key is None:
        session.calls += n
        return run(arguments)
    raw = np.concatenate([np.ascontiguousarray(a).reshape(n, -1).view(np.uint8) for a in arguments], axis=1)
    keys = [hashlib.blake2b(row, digest_size=16, key=key).digest() for row in raw]
    memory = session.memory
    if fresh := {k: i for i, k in enumerate(keys) if k not in memory}:
        session.calls += len(fresh)
        memory.update(zip(fresh, run([a[list(fresh.values())] for a in arguments]), strict=True))
    values = np.array([memory[k] for k in keys])
    if len(memory) > min(CACHE_ENTRIES, CACHE_NUMBERS // values.shape[1]):
        for old in list(islice(memory, len(memory) // 2)):
            del memory[old]
    return values


class _Opaque(DifferentiableOp):
    """An Op that calls a ``Function``."""

    costly = True
    default_output = 0

    def __init__(self, function: Function, cache: bool) -> None:
        self.function, self.cache = function, cache
        self.key: bytes | None = None  #: Set by the compiler on each use of the function that is cached.

    def __str__(self) -> str:
        return f"BlackBox{{{self.function.name}}}"

    def run_in_session(self, session: Session, *values: Array) -> Any:
        raise NotImplementedError

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        results = self.run_in_session(Session(), *(np.asarray(x)[None] for x in inputs))
        for storage, result in zip(outputs, results if len(outputs) > 1 else [results], strict=True):
            storage[0] = np.array(result[0])

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        return [grad_not_implemented(self, i, x) for i, x in enumerate(inputs)]


class BlackBox(_Opaque):
    """A function's value, and whether the function returned booleans."""

    def make_node(self, *inputs: Variable) -> Apply:
        outputs = [pt.tensor(dtype="float64", shape=self.function.shape), pt.scalar(dtype="bool")]
        return Apply(self, list(inputs), outputs)

    def run_in_session(self, session: Session, *values: Array) -> Any:
        rows = cached_rows(self.function, self.key, values, session)
        return rows[:, :-1].reshape(len(rows), *self.function.shape), rows[:, -1] > 0


class MonotoneBox(_Opaque, Monotone):
    """A binary function of binary components that is claimed to be monotone."""

    def __init__(self, function: Function, cache: bool, increasing: bool | None) -> None:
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


class _Bisection(_Opaque):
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
            f"{_shown([example.astype(int)])} contradicts its other results. Correct or drop monotone=."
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


def keyed(box: _Opaque, inputs: Sequence[Variable], serial: int) -> Any:
    """Return a copy of a black box for one use in a graph, with a cache key if its inputs are discrete."""
    op = copy.copy(box)
    op.key = str(serial).encode() if op.cache and all(map(_is_discrete, inputs)) else None
    return op


class Wrapped:
    """What ``blackbox`` returns: call it on tensors."""

    def __init__(self, op: _Opaque) -> None:
        self.op = op
        update_wrapper(self, op.function.function, updated=())

    def __call__(self, *arguments: Any) -> Variable:
        if not arguments:
            raise TypeError(f"Call the black box {self.op.function.name} with at least one tensor.")
        plain = [x.values if hasattr(getattr(x, "type", None), "dims") else x for x in arguments]
        return self.op(*(pt.as_tensor_variable(np.float64(x) if type(x) is float else x) for x in plain))

    def __reduce__(self) -> tuple[Any, ...]:
        return cloudpickle.loads, (cloudpickle.dumps(_Rewrap(self.op)),)


class _Rewrap:
    """Lets the standard pickler save a wrapped lambda or closure."""

    def __init__(self, op: _Opaque) -> None:
        self.op = op

    def __reduce__(self) -> tuple[Any, ...]:
        return Wrapped, (self.op,)


def blackbox(
    fn: Callable[..., Any] | None = None,
    batched: bool = False,
    monotone: bool | str | None = None,
    cache: bool = True,
    *,
    shape: int | Sequence[int] = (),
) -> Any:
    """Make a NumPy function, or a call to a simulator, usable on tensors. Also a decorator.

    Parameters
    ----------
    fn
        A deterministic function of arrays that returns a real number or a boolean.
    batched
        Whether ``fn`` takes and returns a leading particle axis.
    monotone
        For a binary function of binary components: ``"increasing"`` if turning a component from 0 to 1 never
        turns the result from 1 to 0, ``"decreasing"`` for the reverse, or ``True`` for either. The result is
        then a boolean tensor with a continuous score (Paredes et al., 2022). The claim is spot-checked.
    cache
        Whether to remember results for discrete inputs.
    shape
        The shape of one particle's result.
    """
    if fn is None:
        return partial(blackbox, batched=batched, monotone=monotone, cache=cache, shape=shape)
    if not callable(fn):
        raise TypeError(f"blackbox takes a function, not {fn!r}. Write pmr.blackbox(fn)(x), not pmr.blackbox(fn(x)).")
    directions = {True: None, "increasing": True, "decreasing": False}
    function = Function(fn, bool(batched), (shape,) if isinstance(shape, int) else tuple(shape))
    if monotone is None or monotone is False:
        return Wrapped(BlackBox(function, cache))
    if monotone not in directions or function.shape:
        raise ValueError(
            f"monotone must be True, 'increasing' or 'decreasing', for a function with one result; got {monotone!r}."
        )
    return Wrapped(MonotoneBox(function, cache, directions[monotone]))
