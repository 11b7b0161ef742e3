"""Small questions about graphs, and rebuilding a graph with its constants folded."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant, Variable, clone_get_equiv, equal_computations
from pytensor.graph.op import HasInnerGraph, Op
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, explicit_graph_inputs, toposort
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.type import TensorType

from pymc_rare.arrays import Array
from pymc_rare.model.numeric.library import op_name
from pymc_rare.model.numeric.program import Program, Session, constant_outputs
from pymc_rare.model.numeric.rows import is_dense


def kind(variable: Variable) -> str:
    """Name the operation that makes a variable: its scalar Op if it is elementwise."""
    return "" if variable.owner is None else op_name(variable.owner.op)


def is_constant(variable: Variable) -> bool:
    return isinstance(variable, Constant)


def is_same(first: Variable, second: Variable) -> bool:
    """Tell whether two expressions are written alike. Very deep ones are taken to differ."""
    try:
        return equal_computations([first], [second])
    except RecursionError:
        return False


def size(variable: Variable) -> int | None:
    """Return a tensor's number of elements, if its type tells."""
    shape = variable.type.shape
    return None if None in shape else int(np.prod(shape))


def may_change_shape(variable: Variable) -> bool:
    """Tell whether a tensor's shape may differ between particles, as after a mask or a loop that ends early."""
    if size(variable) is not None:
        return False
    fixed = [x for x in ancestors([variable]) if hasattr(x.type, "shape") and size(x) is not None]
    for node in toposort([variable], blockers=fixed):
        ends_early = getattr(getattr(node.op, "info", None), "as_while", False)
        counts = any(getattr(x.type, "dtype", "")[:1] in ("b", "i", "u") and not is_constant(x) for x in node.inputs)
        by_values = op_name(node.op) in ("Nonzero", "Unique", "ARange")
        if ends_early or by_values or counts and not isinstance(node.op, Elemwise):
            return True
    return False


def constant(value: Any, like: Variable) -> Variable:
    """Make a constant of a variable's kind of type, with its exact shape."""
    if not (isinstance(like.type, TensorType) and is_dense(like)):
        return like.type.make_constant(value)
    value = np.asarray(value, dtype=like.type.dtype)
    return TensorType(like.type.dtype, value.shape).make_constant(value)


def rebuilt(node: Apply, inputs: Sequence[Variable]) -> list[Variable]:
    """Apply a node's Op to new inputs, and compute the result now if it is constant."""
    name = op_name(node.op)
    if name in ("Shape", "Shape_i") and size(inputs[0]) is not None:
        shape = inputs[0].type.shape
        return [constant(shape if name == "Shape" else shape[node.op.i], node.outputs[0])]
    if kind(node.outputs[0]) in ("ViewOp", "Identity"):
        return [inputs[0]]
    if any(new is not old for new, old in zip(inputs, node.inputs, strict=True)):
        # Ops with an inner graph are tied to the types they were built for.
        fixed = isinstance(node.op, HasInnerGraph)
        node = Apply(node.op, list(inputs), [o.type() for o in node.outputs]) if fixed else node.op.make_node(*inputs)
    if all(map(is_constant, inputs)):
        return [constant(v, out) for v, out in zip(constant_outputs(node), node.outputs, strict=True)]
    return list(node.outputs)


def substitute(outputs: Sequence[Variable], replacements: Mapping[Variable, Variable]) -> list[Variable]:
    """Replace variables in a graph, and fold whatever is constant."""
    memo = dict(replacements)
    for node in toposort(outputs, blockers=list(memo)):
        for old, new in zip(node.outputs, rebuilt(node, [memo.get(x, x) for x in node.inputs]), strict=True):
            memo.setdefault(old, new)
    return [memo.get(out, out) for out in outputs]


def folded(variable: Any) -> Variable:
    """Fold the constants in one expression."""
    return substitute([pt.as_tensor_variable(variable)], {})[0]


def operations(outputs: Iterable[Variable]) -> Iterable[Op]:
    """Yield every Op of a graph, those of inner graphs too."""
    for variable in ancestors(outputs):
        if variable.owner is not None:
            op = getattr(variable.owner.op, "core_op", variable.owner.op)
            yield op
            if isinstance(op, HasInnerGraph):
                yield from operations(op.inner_outputs)


def is_opaque(op: Op) -> bool:
    """Tell whether an Op is a user's own code or a costly solver, whose results are kept, not recomputed."""
    op = getattr(op, "core_op", op)
    if hasattr(op, "costly") or op_name(op) == "FromFunctionOp":
        return True
    if isinstance(op, HasInnerGraph):
        return any(map(is_opaque, operations(op.inner_outputs)))
    return not type(op).__module__.startswith(("pytensor.", "pymc.", "pymc_rare.", "abc"))


def typical(variable: Variable, normals: Mapping[Variable, Array] | None = None) -> Array:
    """Compute an expression with every normal at zero, or as given, without calling any black box."""
    if is_constant(variable):
        return np.asarray(variable.data)
    opaque = [out for node in toposort([variable]) if is_opaque(node.op) for out in node.outputs]
    ones = {out: constant(np.ones(out.type.shape), out) for out in opaque if size(out) is not None}
    [variable] = substitute([variable], ones) if ones else [variable]
    inputs = list(explicit_graph_inputs([variable]))
    values = [np.zeros((1, *x.type.shape), x.type.dtype) for x in inputs]
    values = values if normals is None else [np.asarray(normals[x])[None] for x in inputs]
    return Program(inputs, [variable])(values, 1, Session(is_dry=True))[0][0]


def shape_of(variable: Variable) -> tuple[int, ...]:
    return variable.type.shape if size(variable) is not None else typical(variable).shape


def rewritten(outputs: Sequence[Variable], *tags: str) -> list[Variable]:
    """Apply PyTensor's rewrites with these tags to a copy of a graph that shares its inputs."""
    copies = clone_get_equiv([], outputs, copy_inputs=False, copy_orphans=False)
    outputs = [copies[out] if out.owner else out for out in outputs]
    return list(rewrite_graph(outputs, include=tags, exclude=("scan",), clone=False))


def cut_loose(output: Variable, stand_ins: Mapping[Variable, Variable]) -> Variable:
    """Copy an expression with some variables replaced by others of the same type, and nothing else changed."""
    memo = dict(stand_ins)
    for node in toposort([output], blockers=list(memo)):
        if any(x in memo for x in node.inputs):
            copy = node.clone_with_new_inputs([memo.get(x, x) for x in node.inputs])
            for old, new in zip(node.outputs, copy.outputs, strict=True):
                memo.setdefault(old, new)
    return memo.get(output, output)
