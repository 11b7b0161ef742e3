"""NumPy functions and external simulators inside a model."""

from collections.abc import Callable, Sequence
from functools import partial, update_wrapper
from typing import Any

import cloudpickle
import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_rare.simulators.function import UserFunction
from pymc_rare.simulators.monotone import MonotoneBox
from pymc_rare.simulators.ops import BlackBox, FunctionOp


class Wrapped:
    """What ``blackbox`` returns: call it on tensors."""

    def __init__(self, op: FunctionOp) -> None:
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

    def __init__(self, op: FunctionOp) -> None:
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
    function = UserFunction(fn, bool(batched), (shape,) if isinstance(shape, int) else tuple(shape))
    if monotone is None or monotone is False:
        return Wrapped(BlackBox(function, cache))
    if monotone not in directions or function.shape:
        raise ValueError(
            f"monotone must be True, 'increasing' or 'decreasing', for a function with one result; got {monotone!r}."
        )
    return Wrapped(MonotoneBox(function, cache, directions[monotone]))
