"""Batching rules for elementwise operations, reductions and linear algebra."""

from functools import reduce
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply
from scipy import special

from pymc_rare.arrays import Array
from pymc_rare.model.numeric.library import op_name
from pymc_rare.model.numeric.registry import Function, NeedsRows, Ragged, pad, rule, shared, shifted, stretch
from pymc_rare.model.numeric.rows import is_dense

#: A convolution with more taps than this runs row by row.
FEW_TAPS = 32

_WITHOUT_NUMPY_NAME: dict[str, Function] = {
    "Cast": lambda x: x,
    "Identity": lambda x: x,
    "Real": np.real,
    "Clip": lambda x, low, high: np.where(x < low, low, np.where(x > high, high, x)),
    "Second": lambda x, y: np.broadcast_arrays(x, y)[1],
    "Softplus": lambda x: np.logaddexp(0.0, x),
    "Log1mexp": lambda x: np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
    "TriGamma": lambda x: special.polygamma(1, x),
    "RoundHalfAwayFromZero": lambda x: np.copysign(np.floor(np.abs(x) + 0.5), x),
    "Pow": lambda x, y: x ** y.flat[0] if y.size == 1 else x**y,  # NumPy is faster with a scalar exponent.
}
_ONLY_REAL = ("Clip", "Softplus", "Log1mexp", "TriGamma", "RoundHalfAwayFromZero")


def _scalar_function(op: Any, operands: int) -> Function | None:
    spec = getattr(op, "nfunc_spec", None)
    if op_name(op) in _WITHOUT_NUMPY_NAME or spec is None:
        return _WITHOUT_NUMPY_NAME.get(op_name(op))
    module, _, name = spec[0].rpartition(".")
    function = getattr(special if module == "scipy.special" else np, name)
    if spec[1] == 2 and operands != 2:  # Sums, products and the like take any number of operands.
        return lambda *xs: reduce(function, xs)
    return function


@rule("Elemwise", "ScalarOp")
def _elementwise(node: Apply) -> Function | None:
    op = getattr(node.op, "scalar_op", node.op)
    function = _scalar_function(op, len(node.inputs))
    is_complex = [x.type.dtype.startswith("complex") for x in node.inputs]
    if function is None or len(node.outputs) > 1 or any(is_complex) and op_name(op) in _ONLY_REAL:
        return None
    dtype = np.dtype(node.outputs[0].type.dtype)
    # NumPy would take exp(int8) in float16 and add booleans as a logical or. A complex operand stays as it is.
    wide = np.finfo(dtype).dtype if dtype.kind == "c" else dtype
    types = [x.type.dtype if own else wide for x, own in zip(node.inputs, is_complex, strict=True)]
    widens = dtype.kind != "b" and op_name(op) not in ("Switch", "Cast", "Second", "PolyGamma")
    if widens and any(x.type.dtype != own for x, own in zip(node.inputs, types, strict=True)):
        return lambda *xs: function(*map(np.asarray, xs, types)).astype(dtype, copy=False)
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
    return lambda x: (np.where(x == 0, 1, x).prod(axis=axes) * x.any(axis=axes)).astype(node.outputs[0].type.dtype)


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
    return lambda x: function(x, axis=shifted(node.op.axis), dtype=node.outputs[0].type.dtype)


@rule("Softmax", "LogSoftmax")
def _softmax(node: Apply) -> Function:
    function = special.softmax if op_name(node.op) == "Softmax" else special.log_softmax
    axes = _axes(node)
    return lambda x: function(x, axis=axes)


@rule("SortOp", "ArgSortOp")
def _sort(node: Apply) -> Function:
    function = np.sort if op_name(node.op) == "SortOp" else np.argsort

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


def _or_nan(function: Function) -> Function:
    """Give NaN for the singular matrices of a batch, so that a ``where`` can guard against them."""

    def guarded(a: Array, *rest: Array) -> Array:
        try:
            return function(a, *rest)
        except np.linalg.LinAlgError:
            is_regular = (np.abs(np.linalg.slogdet(a).sign) > 0)[..., None, None]
            return np.where(is_regular, function(np.where(is_regular, a, np.eye(a.shape[-1])), *rest), np.nan)

    return guarded


@rule("Cholesky")
def _cholesky(node: Apply) -> Function:
    def factor(a: Array) -> Array:
        try:
            return np.linalg.cholesky(a, upper=not node.op.lower)
        except np.linalg.LinAlgError:  # PyTensor knows what to do about a matrix that is not positive definite.
            raise NeedsRows from None

    return factor


@_or_nan
def _solve(a: Array, b: Array) -> Array:
    if a.size > a.shape[-1] ** 2:
        return np.linalg.solve(a, b)
    columns = np.moveaxis(b, -2, 0)
    solved = np.linalg.solve(a.reshape(a.shape[-2:]), columns.reshape(len(columns), -1))
    return np.moveaxis(solved.reshape(columns.shape), 0, -2)


@rule("Solve", "SolveTriangular", "CholeskySolve")
def _linear_system(node: Apply) -> Function | None:
    op, kind = node.op, op_name(node.op)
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

    return solve


@rule("MatrixInverse", "Det", "SLogDet")
def _matrix_function(node: Apply) -> Function:
    functions: dict[str, Function] = {"Det": np.linalg.det, "SLogDet": np.linalg.slogdet}
    return functions.get(op_name(node.op), _or_nan(np.linalg.inv))


@rule("Convolve1d")
def _convolution(node: Apply) -> Function:
    """Sum the products directly. An FFT would turn exact zeros and ties into noise, which tips comparisons."""
    dtype = node.outputs[0].type.dtype

    def convolve(a: Array, b: Array, full: Array) -> Array:
        short, long = sorted((a.astype(dtype), b.astype(dtype)), key=lambda x: x.shape[1])
        taps, length = short.shape[1], long.shape[1]
        if taps > FEW_TAPS:  # Each row is then enough work for a call of its own.
            out = np.vectorize(np.convolve, signature="(a),(b)->(c)")(long, short)
        else:
            out = np.zeros((max(len(a), len(b)), length + taps - 1), dtype)
            for k in range(taps):
                out[:, k : k + length] += long * short[:, k, None]
        return out if shared(full) else out[:, taps - 1 : length]

    return convolve


@rule("StructuredDot", "SparseDot")
def _sparse_product(node: Apply) -> Function | None:
    left, right = map(is_dense, node.inputs)
    if left == right or not is_dense(node.outputs[0]):
        return None

    def product(matrix: Any, x: Array, axis: int) -> Array:
        columns = np.moveaxis(x, axis, 0)
        result = np.asarray(matrix @ columns.reshape(len(columns), -1), node.outputs[0].type.dtype)
        return np.moveaxis(result.reshape(-1, *columns.shape[1:]), 0, axis)

    return (lambda a, b: product(b.T, a, -1)) if left else (lambda a, b: product(a, b, 1))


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
        try:
            outputs = core(*flat)
        except Ragged:  # Its groups are of folded rows, not of particles.
            raise NeedsRows from None
        if len(node.outputs) == 1:
            return stretch(outputs, size).reshape(batch + outputs.shape[1:])
        return [stretch(out, size).reshape(batch + out.shape[1:]) for out in outputs]

    return fold
