"""Call a user's function on many rows, check what it returns, and record every call as it ends."""

import inspect
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_rare.arrays import Array, side_by_side
from pymc_rare.faults import fault, is_fault, our_own, remedy_in
from pymc_rare.simulators import signature
from pymc_rare.simulators.masks import as_array, with_nan
from pymc_rare.simulators.meter import KEPT_FAILURES, CallLog, FailedCall, current_meter
from pymc_rare.simulators.processes import Died, Isolated
from pymc_rare.simulators.signature import Layout, labels, shown
from pymc_rare.simulators.store import INPUT, OUTPUT, BoundStore, CallStore, Record

#: Without ``on_error``, a batch that raises where that is excused is tried again in halves only up to this size.
RETRIED_ROWS = 200


@dataclass(frozen=True)
class Handling:
    """What is done around each call."""

    store: CallStore | None = None
    timeout: float | None = None
    on_error: str = "raise"


class UserFunction:
    """A user's function, applied to many rows.

    Parameters
    ----------
    outputs
        The entries of the dict that it returns, if it returns one. They are laid out in one vector, of ``shape``.
    keywords
        The names of the arguments, if it is a program, which knows them only by name.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        batched: bool,
        shape: tuple[int, ...],
        handling: Handling = Handling(),
        outputs: Layout = (),
        keywords: tuple[str, ...] = (),
    ) -> None:
        self.function, self.batched, self.shape = function, batched, (signature.width(outputs),) if outputs else shape
        self.handling, self.outputs, self.keywords = handling, outputs, keywords
        self.name = getattr(function, "__name__", type(function).__name__)
        module = str(getattr(getattr(function, "func", function), "__module__", ""))
        self.is_own = module.startswith("pymc_rare.") and not keywords
        self.gradient: UserFunction | None = None
        self._stores: dict[tuple[tuple[int, ...], ...], BoundStore] = {}

    @property
    def is_program(self) -> bool:
        """Whether each call starts a process of its own, so that threads are enough to run several at once."""
        return bool(self.keywords)

    @property
    def may_start_processes(self) -> bool:
        return self.is_program or bool(self.handling.timeout) or self.handling.on_error != "raise"

    def inputs(self, shapes: Sequence[tuple[int, ...]]) -> Layout:
        """Name arguments of these shapes, as the function does if it can be asked."""
        names = list(self.keywords)
        with suppress(TypeError, ValueError):
            parameters = inspect.signature(self.function).parameters.values()
            names = names or [x.name for x in parameters if x.kind in (x.POSITIONAL_ONLY, x.POSITIONAL_OR_KEYWORD)]
        return tuple((names[i] if i < len(names) else f"{INPUT}{i}", tuple(own)) for i, own in enumerate(shapes))

    def store_for(self, shapes: Sequence[tuple[int, ...]]) -> BoundStore | None:
        """Return the store, which is refused if it is not for arguments of these shapes."""
        if (store := self.handling.store) is None:
            return None
        if (key := tuple(shapes)) not in self._stores or not store.path.exists():
            outputs = self.outputs or ((OUTPUT, self.shape),)
            with our_own():
                self._stores[key] = BoundStore(store, self.inputs(shapes), outputs, self.is_program)
        return self._stores[key]

    def check_store(self, shapes: Sequence[tuple[int, ...]]) -> None:
        """Look at the store afresh, since another may have taken its place since the last run."""
        self._stores.pop(tuple(shapes), None)
        self.store_for(shapes)

    def check_store_is_shared(self) -> None:
        """On a worker, refuse a store that the client has made and that is not here. A second one would be lost."""
        for bound in self._stores.values():
            if not bound.store.path.exists():
                error = FileNotFoundError(f"A worker cannot see the store {bound.store.path}.")
                raise fault(error, "Keep the store on a disk that all workers share.")

    def accepts(self, record: Record) -> bool:
        """Tell whether a stored call stands, or is to be made again."""
        if current_meter().is_probing and record.status not in ("timeout", "died"):  # These two may not recur.
            return False
        if remedy_in(record.message):  # Older stores hold the machine's faults too.
            return False
        if record.status == "timeout" and (record.seconds or 0) < (self.handling.timeout or np.inf):
            return False
        return record.status == "ok" or self.handling.on_error != "raise" or record.status == "nan"

    def log_of(self, records: Sequence[Record], shapes: Sequence[tuple[int, ...]], calls: int) -> CallLog:
        """Return the log of some calls. Without ``on_error``, NaN is a result like any other."""
        excused = ("ok", "nan") if self.handling.on_error == "raise" else ("ok",)
        failed = [record for record in records if record.status not in excused]
        names = labels(self.inputs(shapes)) if failed else []
        failures = [
            FailedCall(
                self.name, x.status, x.message, dict(zip(names, x.inputs.tolist(), strict=True)), self.handling.on_error
            )
            for x in failed[:KEPT_FAILURES]
        ]
        return CallLog(calls, len(failed), failures)

    def __call__(self, arguments: Sequence[Array], lenient: bool = False) -> Array:
        """Return a row of numbers per particle: the result, then whether it was boolean.

        If ``lenient``, a row or a batch on which the function raises gives NaN, even without ``on_error``.
        """
        n = len(arguments[0])
        batches = [arguments] if self.batched else ([a[i : i + 1] for a in arguments] for i in range(n))
        with self._runner() as run:
            parts = [part for batch in batches for part in self._answers(run, batch, lenient)]
        is_boolean = all(part.dtype == bool or np.isnan(with_nan(part)).all() for part in parts)
        values = np.concatenate([with_nan(part) for part in parts], dtype=float)
        return np.column_stack([values, np.full(n, is_boolean)])

    @contextmanager
    def _runner(self) -> Iterator[Callable[..., Any]]:
        may_die = self.handling.on_error != "raise" and current_meter().isolates
        if self.is_program or not (self.handling.timeout or may_die):
            yield self.function
        else:
            with closing(Isolated(self.function, self.handling.timeout)) as run:
                yield run

    def _answers(self, run: Callable[..., Any], batch: Sequence[Array], lenient: bool) -> Iterator[Array]:
        """Make one call and record it. Under ``on_error``, a batch that fails is tried again in halves."""
        rows, start, is_handled = len(batch[0]), time.perf_counter(), self.handling.on_error != "raise"
        try:
            result = run(*((a if self.batched else a[0]).copy() for a in batch))  # It may write to its arguments.
        except (Exception, SystemExit) as error:
            if is_fault(error):
                error.add_note(f"It came up as the black box {self.name} was called on {self._shown(batch)}.")
                raise
            if rows > 1 and (is_handled or lenient and rows <= RETRIED_ROWS):
                for half in (slice(rows // 2), slice(rows // 2, None)):
                    yield from self._answers(run, [a[half] for a in batch], lenient)
                return
            values = np.full((rows, self.width(batch)), np.nan)
            self._record(batch, values, time.perf_counter() - start, error)
            if not (is_handled or lenient):
                error.add_note(f"The black box {self.name} raised this on {self._blamed(run, batch)}.")
                raise
        else:
            values = self._flat(result, batch)
            self._record(batch, values, time.perf_counter() - start, None)
        yield values

    def _record(self, batch: Sequence[Array], values: Array, seconds: float, error: BaseException | None) -> None:
        if self.is_own:
            return
        rows, shapes = len(values), [a.shape[1:] for a in batch]
        store = None if current_meter().is_probing else self.store_for(shapes)
        if store is None and error is None and self.handling.on_error == "raise":
            return current_meter().add(CallLog(rows))
        status = "timeout" if isinstance(error, TimeoutError) else "died" if isinstance(error, Died) else "error"
        message = "" if error is None else f"{type(error).__name__}: {error}"
        outputs = with_nan(values)
        inputs, is_nan, now = side_by_side(batch, rows), np.isnan(outputs).any(axis=1), time.time()
        records = [
            Record(
                inputs[i],
                outputs[i],
                values.dtype == bool,
                status if message else "nan" if is_nan[i] else "ok",
                message,
                seconds / rows,
                now,
            )
            for i in (range(rows) if store else np.flatnonzero(is_nan))
        ]
        if store and not (message and rows > 1):  # A batch that raised does not show which of its rows failed.
            with our_own():
                store.write_if_possible(records)
        current_meter().add(self.log_of(records, shapes, rows))

    def _blamed(self, run: Callable[..., Any], batch: Sequence[Array]) -> str:
        """Name the input that the function raised on. A batch is narrowed down by bisection."""

        def raises(part: Sequence[Array]) -> bool:
            try:
                run(*(a.copy() for a in part))
            except Exception:
                return True
            return False

        while len(batch[0]) > 1:
            half = len(batch[0]) // 2
            if (guilty := next(filter(raises, [[a[:half] for a in batch], [a[half:] for a in batch]]), None)) is None:
                break
            batch = guilty
        return self._shown(batch)

    def _shown(self, batch: Sequence[Array]) -> str:
        return f"the batch {shown(batch)}" if self.batched else f"the input {shown([a[0] for a in batch])}"

    def width(self, batch: Sequence[Array]) -> int:
        """Return the numbers in one particle's result."""
        return int(np.prod(self.shape))

    def _entries(self, result: Any) -> list[tuple[Any, tuple[int, ...]]]:
        """Return each output of a result, with the shape that it should have."""
        if not self.outputs:
            return [(result, self.shape)]
        if result is np.ma.masked:
            return [(result, shape) for _, shape in self.outputs]
        if missing := [name for name, _ in self.outputs if not hasattr(result, "keys") or name not in result]:
            had = f"the entries {list(result)}" if isinstance(result, Mapping) else f"a {type(result).__name__}"
            raise TypeError(
                f"The black box {self.name} returned {had}. With outputs= it must return a dict that has "
                f"{missing[0]!r}."
            )
        return [(result[name], shape) for name, shape in self.outputs]

    def fits(self, result: Any) -> bool:
        """Tell whether one particle's result has the entries and shapes that were declared."""
        with suppress(TypeError, ValueError):
            return all(self._checked(value, shape, 1) is not None for value, shape in self._entries(result))
        return False

    def _flat(self, result: Any, batch: Sequence[Array]) -> Array:
        """Return a result as a matrix with a row per particle. It keeps its mask, since booleans cannot be NaN."""
        parts = [self._checked(value, shape, len(batch[0])) for value, shape in self._entries(result)]
        join = np.ma.concatenate if any(map(np.ma.isMaskedArray, parts)) else np.concatenate
        return parts[0] if len(parts) == 1 else join(parts, axis=1)

    def _checked(self, result: Any, shape: tuple[int, ...], rows: int) -> Array:
        shape = (rows, *shape) if self.batched else shape
        if result is np.ma.masked:  # It stands for a result of any shape.
            result = np.ma.masked_all(shape, bool)
        value = as_array(result)  # A copy, since the function may use its array again.
        if value.dtype.kind not in "biuf":
            hint = " For a dict, name its entries with outputs=." if isinstance(result, Mapping) else ""
            raise TypeError(f"The black box {self.name} returned {result!r}. It must return real numbers.{hint}")
        if value.shape != shape and value.squeeze().shape != np.empty(shape).squeeze().shape:
            raise ValueError(
                f"The black box {self.name} returned shape {value.shape}, not {shape}. {self._shape_advice}"
            )
        return value.reshape(rows, -1)

    _shape_advice = (
        "Declare the shape of one particle's result with shape=; with batched=True, return one result per row of the "
        "arguments."
    )


class Jacobian(UserFunction):
    """The derivatives of a function. A row holds them by output, then by argument."""

    _shape_advice = "A derivative has the shape of the result, followed by that of the argument."

    def __init__(self, function: Callable[..., Any], of: UserFunction) -> None:
        handling = Handling(None, of.handling.timeout, of.handling.on_error)
        super().__init__(function, of.batched, of.shape, handling, of.outputs)
        self.name = f"{of.name}'s gradient"

    def width(self, batch: Sequence[Array]) -> int:
        return super().width(batch) * sum(a[0].size for a in batch)

    def _flat(self, result: Any, batch: Sequence[Array]) -> Array:
        rows, blocks = len(batch[0]), []
        for entry, shape in self._entries(result):
            slopes = [entry] if len(batch) == 1 and not (isinstance(entry, tuple) and len(entry) == 1) else entry
            if not hasattr(slopes, "__len__") or len(slopes) != len(batch):
                raise TypeError(f"{self.name} must return a derivative for each of the {len(batch)} arguments.")
            size, parts = int(np.prod(shape)), []
            for slope, a in zip(slopes, batch, strict=True):
                flat = np.zeros(size * a.size) if slope is None else self._checked(slope, shape + a.shape[1:], rows)
                parts.append(with_nan(flat).reshape(rows, size, -1))
            blocks.append(np.concatenate(parts, axis=2, dtype=float))
        return np.concatenate(blocks, axis=1).reshape(rows, -1)
