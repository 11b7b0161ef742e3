"""Batching rules for elementwise operations, reductions and linear algebra."""

from functools import reduce
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply
from scipy import signal, special

from pymc_rare.arrays import Array
from pymc_rare.model.numeric.registry import Function, NeedsRows, pad, rule, shared, shifted, stretch

_WITHOUT_NUMPY_NAME: dict[str, Function] = {
    "Cast": lambda x: x,
    "Identity": lambda x: x,
    "Clip": lambda x, low, high: np.where(x < low, low, np.where(x > high, high, x)),
    "Second": lambda x, y: np.broadcast_arrays(x, y)[1],
    "Softplus": lambda x: np.logaddexp(0.0, x),
    "Log1mexp": lambda x: np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
    "TriGamma": lambda x: special.polygamma(1, x),
    "RoundHalfAwayFromZero": lambda x: np.copysign(np.floor(np.abs(x) + 0.5), x),
    "Pow": lambda x, y: x ** y.flat[0] if y.size == 1 else x**y,  # NumPy is faster with a scalar exponent.
}


def _scalar_function(op: Any, operands: int) -> Function | None:
    spec = getattr(op, "nfunc_spec", None)
    if type(op).__name__ in _WITHOUT_NUMPY_NAME or spec is None:
        return _WITHOUT_NUMPY_NAME.get(type(op).__name__)
    module, _, name = spec[0].rpartition(".")
    function = getattr(special if module == "scipy.special" else np, name)
    if spec[1] == 2 and operands != 2:  # Sums, products and the like take any number of operands.
        return lambda *xs: reduce(function, xs)
    return function


@rule("Elemwise", "ScalarOp")
def _elementwise(node: Apply) -> Function | None:
    op = getattr(node.op, "scalar_op", node.op)
    function = _scalar_function(op, len(node.inputs))
    if function is None or len(node.outputs) > 1:
        return None
    dtype = np.dtype(node.outputs[0].type.dtype)
    # NumPy would take exp(int8) in float16 and add booleans as a logical or.
    widen = dtype.kind != "b" and type(op).__name__ not in ("Switch", "Cast", "Second", "PolyGamma")
    if widen and any(x.type.dtype != dtype for x in node.inputs):
        return lambda *xs: function(*(x.astype(dtype, copy=False) for x in xs)).astype(dtype, copy=False)
    return lambda *xs: function(*xs).astype(dtype, copy=False)


def _axes(node: Apply) -> tuple[int, ...]:
    axis = node.op.axis if node.inputs[0].ndim else None
    return tuple(map(shifted, range(node.inputs[0].ndim) if axis is None else np.atleast_1d(axis).tolist()))


@rule("CAReduce")
def _reduction(node: Apply) -> Function | None:
    spec = getattr(node.op.scalar_op, "nfunc_spec", None)
    if spec is None:
        return None
    ufunc, axes, dtype = getattr(np, spec[0]), _axes(node), node.outputs[0].type.dtype
    accumulator = getattr(node.op, "acc_dtype", None) or dtype
    return lambda x: ufunc.reduce(x, axis=axes, dtype=accumulator).astype(dtype, copy=False)


@rule("ProdWithoutZeros")
def _product_without_zeros(node: Apply) -> Function:
    axes = _axes(node)
    return lambda x: np.where(x == 0, 1, x).prod(axis=axes)


@rule("Argmax")
def _argmax(node: Apply) -> Function:
    axes = sorted(_axes(node))

    def argmax(x: Array) -> Array:
        last = np.moveaxis(x, axes, range(-len(axes), 0))
        return last.reshape(*last.shape[: x.ndim - len(axes)], -1).argmax(-1)

    return argmax


@rule("CumOp")
def _cumulative(node: Apply) -> Function:
    function = np.cumsum if node.op.mode == "add" else np.cumprod
    axis, dtype = node.op.axis, node.outputs[0].type.dtype
    if axis is None:
        return lambda x: function(x.reshape(len(x), -1), axis=1, dtype=dtype)
    return lambda x: function(x, axis=shifted(axis), dtype=dtype)


@rule("Softmax", "LogSoftmax")
def _softmax(node: Apply) -> Function:
    function = special.softmax if type(node.op).__name__ == "Softmax" else special.log_softmax
    axes = _axes(node)
    return lambda x: function(x, axis=axes)


@rule("SortOp", "ArgSortOp")
def _sort(node: Apply) -> Function:
    function = np.sort if type(node.op).__name__ == "SortOp" else np.argsort

    def sort(x: Array, *axis: Array) -> Array:
        return function(x, axis=shifted(int(shared(axis[0])) if axis else node.op.axis), kind=node.op.kind)

    return sort


@rule("SearchsortedOp")
def _search(node: Apply) -> Function | None:
    if len(node.inputs) > 2:
        return None
    return lambda table, x: np.searchsorted(shared(table), x, side=node.op.side)


def _matmul(a: Array, b: Array) -> Array:
    """Multiply stacks of matrices, as one large product when a factor is shared by all."""
    if b.size == b.shape[-2] * b.shape[-1] and a.size:
        return (a.reshape(-1, a.shape[-1]) @ b.reshape(b.shape[-2:])).reshape(*a.shape[:-1], -1)
    if a.size == a.shape[-2] * a.shape[-1] and b.size:
        return _matmul(b.mT, a.mT).mT
    return a @ b


@rule("Dot", "Dot22", "BatchedDot")
def _dot(node: Apply) -> Function:
    left, right = (x.ndim == 1 for x in node.inputs)
    dtype = node.outputs[0].type.dtype

    def dot(a: Array, b: Array) -> Array:
        a, b = a.astype(dtype, copy=False), b.astype(dtype, copy=False)
        product = _matmul(a[..., None, :] if left else a, b[..., None] if right else b)
        return product[..., 0 if left else slice(None), 0 if right else slice(None)]

    return dot


def _or_rows(function: Function) -> Function:
    """Leave a batch that holds a singular matrix to PyTensor, which knows what each Op does about it."""

    def guarded(*values: Array) -> Any:
        try:
            return function(*values)
        except np.linalg.LinAlgError:
            raise NeedsRows from None

    return guarded


@rule("Cholesky")
def _cholesky(node: Apply) -> Function:
    return _or_rows(lambda a: np.linalg.cholesky(a, upper=not node.op.lower))


def _solve(a: Array, b: Array) -> Array:
    if a.size > a.shape[-1] ** 2:
        return np.linalg.solve(a, b)
    columns = np.moveaxis(b, -2, 0)
    solved = np.linalg.solve(a.reshape(a.shape[-2:]), columns.reshape(len(columns), -1))
    return np.moveaxis(solved.reshape(columns.shape), 0, -2)


@rule("Solve", "SolveTriangular", "CholeskySolve")
def _linear_system(node: Apply) -> Function | None:
    op, kind = node.op, type(node.op).__name__
    if getattr(op, "unit_diagonal", False) or getattr(op, "assume_a", "gen") not in ("gen", "pos", "sym"):
        return None

    def solve(a: Array, b: Array) -> Array:
        if kind != "Solve" or op.assume_a != "gen":  # These read one triangle only.
            half = np.tril(a) if op.lower else np.triu(a).mT
            if kind == "SolveTriangular":
                a = half if op.lower else half.mT
            else:
                a = half @ half.mT if kind == "CholeskySolve" else half + np.tril(half, -1).mT
        return _solve(a, b[..., None])[..., 0] if op.b_ndim == 1 else _solve(a, b)

    return _or_rows(solve)


@rule("MatrixInverse", "Det", "SLogDet")
def _matrix_function(node: Apply) -> Function:
    functions = {"MatrixInverse": np.linalg.inv, "Det": np.linalg.det, "SLogDet": np.linalg.slogdet}
    return _or_rows(functions[type(node.op).__name__])  # type: ignore[arg-type]


@rule("Convolve1d")
def _convolution(node: Apply) -> Function:
    def convolve(a: Array, b: Array, full: Array) -> Array:
        out = signal.fftconvolve(a, b, axes=-1)
        short = min(a.shape[-1], b.shape[-1])
        if not shared(full):
            out = out[..., short - 1 : out.shape[-1] - short + 1]
        dtype = np.dtype(node.outputs[0].type.dtype)
        if dtype.kind == "f" and not ((a % 1).any() or (b % 1).any()) or dtype.kind in "iu":
            out = np.rint(out)  # Counts must stay whole, or they would tip comparisons.
        return out.astype(dtype, copy=False)

    return convolve


def blockwise(node: Apply, core: Function) -> Function:
    """Batch a ``Blockwise`` node by folding its own batch axes into the particle axis of its core."""
    depth = node.op.batch_ndim(node) + 1

    def fold(*values: Array) -> Any:
        values = tuple(pad(v, depth + len(s)) for v, s in zip(values, node.op.inputs_sig, strict=True))
        batch = np.broadcast_shapes(*(v.shape[:depth] for v in values))
        size = int(np.prod(batch))
        flat = [
            v.reshape(1, *v.shape[depth:])
            if set(v.shape[:depth]) == {1}
            else np.broadcast_to(v, batch + v.shape[depth:]).reshape(size, *v.shape[depth:])
            for v in values
        ]
        outputs = core(*flat)
        if len(node.outputs) == 1:
            return stretch(outputs, size).reshape(batch + outputs.shape[1:])
        return [stretch(out, size).reshape(batch + out.shape[1:]) for out in outputs]

    return fold
