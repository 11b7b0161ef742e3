"""PyTensor's own evaluation of a node, one particle at a time."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
import pytensor
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.scan.op import Scan
from pytensor.sparse.type import SparseTensorType
from pytensor.tensor.blockwise import Blockwise

from pymc_rare.model.numeric.registry import merged, particles

#: PyTensor's settings, its compiler and its compiled functions must not be used by two threads at once.
PYTENSOR_LOCK = threading.RLock()


@contextmanager
def without_compiler() -> Iterator[None]:
    """Let PyTensor fold constants in Python, instead of building a C module for each, and keep no stack traces."""
    with PYTENSOR_LOCK, pytensor.config.change_flags(cxx="", traceback__limit=0):
        yield


def is_dense(variable: Variable) -> bool:
    """Tell whether a variable's values are arrays. Only those have a particle axis."""
    return hasattr(variable.type, "dtype") and not isinstance(variable.type, SparseTensorType)


def lift(value: Any, variable: Variable) -> Any:
    """Give a one-particle value its particle axis."""
    return np.asarray(value, dtype=variable.type.dtype)[None] if is_dense(variable) else value


def by_rows(node: Apply, *values: Any) -> Any:
    """Run a node through its own Python implementation."""
    op, groups = node.op, []
    # These compile a function when first performed. A user's own Op is left to run in parallel.
    compiles = isinstance(op, HasInnerGraph) or isinstance(op, Blockwise) and _is_library(op.core_op)
    with without_compiler() if compiles else nullcontext():
        if isinstance(op, Scan):
            op.prepare_node(node, None, None, "py")
        for i in range(particles(values)):
            row = [
                (np.array(v[i % len(v)]) if hasattr(x.type, "shape") else v[i % len(v)]) if is_dense(x) else v
                for v, x in zip(values, node.inputs, strict=True)
            ]
            storage: list[list[Any]] = [[None] for _ in node.outputs]
            op.perform(node, row, storage)
            groups.append((np.array([i]), [lift(x[0], out) for x, out in zip(storage, node.outputs, strict=True)]))
    outputs = merged(groups) if len(groups) > 1 else groups[0][1]
    return outputs[0] if len(outputs) == 1 else outputs


def _is_library(op: Any) -> bool:
    return type(op).__module__.startswith("pytensor.") and not hasattr(op, "itypes")
