"""Batching rules for operations that only move values: shapes, joins and indexing."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply

from pymc_rare import compat
from pymc_rare.arrays import Array
from pymc_rare.model.numeric.registry import Function, NeedsRows, pad, rule, shared, shifted, stretch


@rule("ViewOp", "DeepCopyOp", "ScalarFromTensor", "TensorFromScalar", "SpecifyShape", "SpecifyAssumptions")
def _identity(node: Apply) -> Function:
    return lambda x, *_: x


@rule("CheckAndRaise")
def _assertion(node: Apply) -> Function:
    def check(x: Array, *conditions: Array) -> Array:
        if not all(condition.all() for condition in conditions):
            raise node.op.exc_type(node.op.msg)
        return x

    return check


@rule("Shape")
def _shape(node: Apply) -> Function:
    return lambda x: np.array([x.shape[1:] if isinstance(x, np.ndarray) else x.shape], dtype="int64")


@rule("Shape_i")
def _length(node: Apply) -> Function:
    return lambda x: np.array([x.shape[node.op.i + isinstance(x, np.ndarray)]], dtype="int64")


@rule("DimShuffle")
def _shuffle(node: Apply) -> Function:
    order = [axis + 1 for axis in node.op.new_order if axis != "x"]
    dropped = [axis for axis in range(1, node.inputs[0].ndim + 1) if axis not in order]
    axes = (0, *order, *dropped)
    index = (
        slice(None),
        *(None if a == "x" else slice(None) for a in node.op.new_order),
        *[0] * len(dropped),
    )
    if axes == tuple(range(len(axes))):
        return lambda x: x[index]
    return lambda x: x.transpose(axes)[index]


@rule("Reshape")
def _reshape(node: Apply) -> Function:
    return lambda x, *shape: x.reshape(len(x), *(int(s) for part in shape for s in np.ravel(shared(part))))


@rule("JoinDims")
def _join_dims(node: Apply) -> Function:
    start, stop = node.op.start_axis + 1, node.op.start_axis + 1 + node.op.n_axes
    return lambda x: x.reshape(*x.shape[:start], int(np.prod(x.shape[start:stop])), *x.shape[stop:])


@rule("SplitDims")
def _split_dims(node: Apply) -> Function:
    axis = node.op.axis + 1

    def split(x: Array, *shape: Array) -> Array:
        lengths = [int(s) for part in shape for s in np.ravel(shared(part))]
        return x.reshape(*x.shape[:axis], *lengths, *x.shape[axis + 1 :])

    return split


@rule("Alloc")
def _fill(node: Apply) -> Function:
    return lambda x, *shape: np.broadcast_to(pad(x, len(shape) + 1), (len(x), *map(shared, shape)))


@rule("AllocEmpty")
def _empty(node: Apply) -> Function:
    return lambda *shape: np.zeros((1, *map(shared, shape)), dtype=node.outputs[0].type.dtype)


def _aligned(values: Sequence[Array]) -> list[Array]:
    n = max(map(len, values))
    return [stretch(value, n) for value in values]


@rule("MakeVector")
def _vector(node: Apply) -> Function | None:
    if not node.inputs:
        return None
    dtype = node.outputs[0].type.dtype

    def vector(*values: Array) -> Array:
        out = np.empty((max(map(len, values)), len(values)), dtype)
        for i, value in enumerate(values):
            out[:, i] = value
        return out

    return vector


@rule("Join")
def _join(node: Apply) -> Function:
    def join(*values: Array) -> Array:
        axis, parts = compat.axis_and_rest(node.op, values, 0)
        return np.concatenate(_aligned(parts), axis=shifted(axis), dtype=node.outputs[0].type.dtype)

    return join


@rule("Split")
def _split(node: Apply) -> Function:
    def split(*values: Array) -> Any:
        axis, (x, sizes) = compat.axis_and_rest(node.op, values, 1)
        parts = np.split(x, np.cumsum(shared(sizes))[:-1], axis=shifted(axis))
        return parts if len(parts) > 1 else parts[0]

    return split


@rule("Repeat")
def _repeat(node: Apply) -> Function:
    return lambda x, repeats: np.repeat(x, shared(repeats), axis=shifted(node.op.axis))


@rule("ExtractDiag")
def _diagonal(node: Apply) -> Function:
    return lambda x: x.diagonal(node.op.offset, shifted(node.op.axis1), shifted(node.op.axis2))


class _PerParticle:
    """An integer index that differs between particles, kept whole while the index tuple is rebuilt."""

    def __init__(self, value: Array) -> None:
        self.value = value


def _index(node: Apply, values: Sequence[Any]) -> tuple[Any, ...]:
    """Rebuild a node's NumPy index for one particle."""
    parts = []
    for value in values:
        if isinstance(value, np.ndarray) and len(value) > 1 and value.dtype != bool:
            parts.append(_PerParticle(value))
        else:
            parts.append(shared(value))
    index = compat.index_tuple(node.op, parts)
    for entry in index:
        if isinstance(entry, slice) and _PerParticle in map(type, (entry.start, entry.stop, entry.step)):
            raise NeedsRows
    return index


def _is_basic(index: tuple[Any, ...]) -> bool:
    return not any(isinstance(entry, _PerParticle) or np.ndim(entry) for entry in index)


def _positions(shape: tuple[int, ...], index: tuple[Any, ...]) -> Array:
    """Return the flat positions that an index picks from an array of this shape, with a particle axis."""
    grid = np.arange(int(np.prod(shape))).reshape(shape)
    if not any(isinstance(entry, _PerParticle) for entry in index):
        return np.asarray(grid[index])[None]
    fancy = [i for i, entry in enumerate(index) if not (entry is None or isinstance(entry, slice))]
    arrays = {i: getattr(index[i], "value", np.asarray(index[i])[None]) for i in fancy}
    if any(array.dtype == bool for array in arrays.values()):
        raise NeedsRows
    ndim = max(array.ndim for array in arrays.values())
    picked = grid[tuple(pad(arrays[i], ndim) if i in arrays else entry for i, entry in enumerate(index))]
    # NumPy leaves the axes of adjacent array indices in place and moves separated ones to the front.
    adjacent = fancy[-1] - fancy[0] == len(fancy) - 1
    return np.moveaxis(picked, fancy[0] if adjacent else 0, 0)


@rule("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1")
def _take(node: Apply) -> Function:
    def take(x: Array, *values: Any) -> Array:
        index = _index(node, values)
        if _is_basic(index):
            return x[(slice(None), *index)]
        positions, flat = _positions(x.shape[1:], index), x.reshape(len(x), -1)
        if len(positions) == 1:
            return flat.take(positions[0], axis=1)
        if len(x) == 1:
            return flat[0][positions]
        return flat[pad(np.arange(len(x)), positions.ndim), positions]

    return take


@rule("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1")
def _put(node: Apply) -> Function:
    overwrite, once = node.op.set_instead_of_inc, getattr(node.op, "ignore_duplicates", False)

    def put(x: Array, y: Array, *values: Any) -> Array:
        index = _index(node, values)
        n = max(len(v) for v in (x, y, *values) if isinstance(v, np.ndarray))
        out = np.array(stretch(x, n), order="C")
        if _is_basic(index):
            part = out[(slice(None), *index)]
            part[...] = pad(y, part.ndim) if overwrite else part + pad(y, part.ndim)
            return out
        positions = _positions(x.shape[1:], index)
        flat, y = out.reshape(n, -1), pad(y, positions.ndim)
        where = (pad(np.arange(n), positions.ndim), positions)
        if overwrite or once:
            flat[where] = y if overwrite else flat[where] + y
        else:
            # With one flat index, NumPy takes a path that is several times faster.
            targets = where[0] * flat.shape[1] + positions % max(flat.shape[1], 1)
            np.add.at(out.reshape(-1), targets.ravel(), np.broadcast_to(y, targets.shape).ravel())
        return out

    return put
