"""NumPy functions and external simulators inside a model."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial, update_wrapper
from typing import Any

import cloudpickle
import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_rare.checks import check_count, check_positive
from pymc_rare.simulators.function import Handling, Jacobian, UserFunction
from pymc_rare.simulators.monotone import MonotoneBox
from pymc_rare.simulators.ops import BlackBox, FunctionOp
from pymc_rare.simulators.signature import Layout, slices
from pymc_rare.simulators.store import CallStore


def as_tensor(x: Any) -> Variable:
    plain = x.values if hasattr(getattr(x, "type", None), "dims") else x
    return pt.as_tensor_variable(np.float64(plain) if type(plain) is float else plain)


class Wrapped:
    """What ``blackbox`` returns: call it on tensors."""

    def __init__(self, op: FunctionOp) -> None:
        self.op = op
        update_wrapper(self, op.function.function, updated=())

    def __call__(self, *arguments: Any) -> Any:
        if not arguments:
            raise TypeError(f"Call the black box {self.op.function.name} with at least one tensor.")
        result, outputs = self.op(*map(as_tensor, arguments)), self.op.function.outputs
        if not outputs:
            return result
        places = slices(outputs)
        return {
            name: result[places[name]].reshape(shape) if shape else result[places[name].start]
            for name, shape in outputs
        }

    def __reduce__(self) -> tuple[Any, ...]:
        return cloudpickle.loads, (cloudpickle.dumps(_Rewrap(type(self), self.op)),)


class _Rewrap:
    """Lets the standard pickler save a wrapped lambda or closure."""

    def __init__(self, kind: type[Wrapped], op: FunctionOp) -> None:
        self.kind, self.op = kind, op

    def __reduce__(self) -> tuple[Any, ...]:
        return self.kind, (self.op,)


def blackbox(
    fn: Callable[..., Any] | None = None,
    batched: bool = False,
    monotone: bool | str | None = None,
    cache: bool = True,
    *,
    shape: int | Sequence[int] = (),
    outputs: Sequence[str] | Mapping[str, int | Sequence[int]] | None = None,
    gradient: Callable[..., Any] | None = None,
    store: str | os.PathLike[str] | CallStore | None = None,
    timeout: float | None = None,
    on_error: str = "raise",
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
    outputs
        If ``fn`` returns a dict: the names of its entries, each of ``shape``, or a mapping from names to shapes. A call
        then gives a dict of tensors.
    gradient
        A function of the same arguments that returns the derivative, or a tuple with one for each argument, where None
        stands for zeros. Each has the result's shape followed by the argument's. With ``outputs``, a dict of those.
    store
        A ``CallStore`` or the path of one. Each call is written there as it ends, and an answer from it is no call.
    timeout
        The seconds after which a call is killed and fails. ``fn`` then runs in a child process.
    on_error
        What a call means that raises, times out, dies, or returns NaN or a masked value. ``"raise"`` ends the run,
        ``"failed"`` counts the draw as a failure, and ``"safe"`` counts it as safe unless the rest of the event makes
        it fail. A fault of the machine, such as a full disk or a lack of memory, always ends the run.

    Examples
    --------
    >>> @pmr.blackbox(batched=True)
    ... def sag(load):
    ...     return load**2 / 100
    >>> with pm.Model():
    ...     load = pm.Normal("load", 10, 2)
    ...     idata = pm.sample_rare(sag(load) > 3.24, random_seed=1)
    >>> print(f"{pmr.estimate(idata).probability:.0e}")
    3e-05
    """
    options = {"batched": batched, "monotone": monotone, "cache": cache, "shape": shape, "outputs": outputs}
    if fn is None:
        return partial(blackbox, gradient=gradient, store=store, timeout=timeout, on_error=on_error, **options)  # type: ignore[arg-type]
    if not callable(fn):
        raise TypeError(f"blackbox takes a function, not {fn!r}. Write pmr.blackbox(fn)(x), not pmr.blackbox(fn(x)).")
    return Wrapped(wrapped(fn, checked_handling(store, timeout, on_error), gradient=gradient, **options))  # type: ignore[arg-type]


def checked_handling(store: Any, timeout: Any, on_error: Any) -> Handling:
    if on_error not in ("raise", "failed", "safe"):
        raise ValueError(f"on_error must be 'raise', 'failed' or 'safe', not {on_error!r}.")
    store = store if store is None or isinstance(store, CallStore) else CallStore(store)
    return Handling(store, None if timeout is None else check_positive("timeout", timeout), on_error)


def _shape(given: Any) -> tuple[int, ...]:
    return tuple(check_count("A length in a shape", x, 0) for x in (given if np.iterable(given) else [given]))


def _layout(outputs: Any, shape: tuple[int, ...]) -> Layout:
    if outputs is None:
        return ()
    names = list(outputs) if np.iterable(outputs) and not isinstance(outputs, str | set) else []
    if not names or not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise TypeError(f"outputs must be a list of distinct names, or map names to shapes, not {outputs!r}.")
    return tuple((name, _shape(outputs[name]) if isinstance(outputs, Mapping) else shape) for name in names)


def wrapped(
    fn: Callable[..., Any],
    handling: Handling,
    keywords: tuple[str, ...] = (),
    batched: bool = False,
    monotone: bool | str | None = None,
    cache: bool = True,
    shape: Any = (),
    outputs: Any = None,
    gradient: Any = None,
) -> FunctionOp:
    """Check the options that functions and programs share, and return the Op."""
    function = UserFunction(fn, bool(batched), _shape(shape), handling, _layout(outputs, _shape(shape)), keywords)
    if gradient is not None:
        if not callable(gradient):
            raise TypeError(f"gradient must be a function of the black box's arguments, not {gradient!r}.")
        function.gradient = Jacobian(gradient, function)
    if monotone is None or monotone is False:
        return BlackBox(function, cache)
    directions = {True: None, "increasing": True, "decreasing": False}
    if monotone not in directions or function.shape:
        raise ValueError(
            f"monotone must be True, 'increasing' or 'decreasing', for a function with one result; got {monotone!r}."
        )
    if gradient is not None or handling.on_error != "raise":
        raise ValueError("A monotone black box has no gradient, and must answer every call. Drop monotone=.")
    return MonotoneBox(function, cache, directions[monotone])
