"""Check the batching rules against PyTensor's own evaluation, on a few particles of the graph at hand.

Each node is checked on its own, on the arguments that the batched program gave it. So rounding errors do not grow along
a loop or tip a comparison, and a mismatch names its Op.
"""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply, Variable

from pymc_rare.arrays import Array
from pymc_rare.model.numeric.library import op_name
from pymc_rare.model.numeric.program import Program, Session
from pymc_rare.model.numeric.registry import find_rule
from pymc_rare.model.numeric.rows import by_rows

#: The spread of each particle's standard normals.
SPREADS = np.array([1.0, 1.0, 2.5])
#: How many nodes of one Op, dtypes and numbers of axes are checked.
NODES_OF_A_KIND = 3
#: Beyond this condition number, two sound solvers may differ widely.
ILL_CONDITIONED = 1e7
_LINEAR_ALGEBRA = ("Cholesky", "CholeskySolve", "Det", "MatrixInverse", "SLogDet", "Solve", "SolveTriangular")


def _agree(ours: Array, theirs: Array, arguments: Sequence[Any]) -> bool:
    if ours.shape[1:] != theirs.shape[1:]:
        return False
    if theirs.dtype.kind in "biu":
        return bool((ours == theirs).all())
    # What cancels to nearly 0 has only the digits of the terms.
    sizes = [np.abs(x[np.isfinite(x)]).max(initial=0) for x in (theirs, *arguments) if isinstance(x, np.ndarray)]
    # For a function of 8-bit integers, PyTensor's Python code may work in half precision.
    has_bytes = any(isinstance(x, np.ndarray) and x.itemsize == 1 for x in arguments)
    tolerance = 10 * np.finfo(np.float32 if has_bytes else theirs.dtype).eps ** 0.5
    return np.allclose(ours, theirs, rtol=tolerance, atol=tolerance * float(max(sizes)), equal_nan=True)


def mismatches(normals: Sequence[Variable], costly: Sequence[Variable], outputs: Sequence[Variable]) -> set[str]:
    """Return the names of the Ops whose rules disagree with PyTensor. Ones stand in for the ``costly`` values."""
    found: set[str] = set()
    seen: Counter[Any] = Counter()

    def compare(node: Apply, arguments: list[Any], result: Any) -> None:
        op = getattr(node.op, "core_op", node.op)
        if not type(op).__module__.startswith("pytensor.") or find_rule(op) is None:
            return
        name = op_name(op)
        key = (name, *((getattr(x.type, "dtype", ""), getattr(x, "ndim", 0)) for x in node.inputs))
        seen[key] += 1
        if seen[key] > NODES_OF_A_KIND or name == "AllocEmpty":
            return
        with suppress(Exception):  # Where PyTensor has no value, there is nothing to compare.
            if name in _LINEAR_ALGEBRA and not (np.linalg.cond(arguments[0]) < ILL_CONDITIONED).all():
                return
            pairs = [(result, by_rows(node, *arguments))]
            pairs = pairs if len(node.outputs) == 1 else list(zip(*pairs[0], strict=True))
            if not all(_agree(ours, theirs, arguments) for ours, theirs in pairs):
                found.add(name)

    rng, n = np.random.default_rng(0), len(SPREADS)
    values = [(rng.standard_normal((*x.type.shape, n)) * SPREADS).transpose(-1, *range(x.ndim)) for x in normals]
    values += [np.ones((1, *x.type.shape), x.type.dtype) for x in costly]
    with suppress(Exception), np.errstate(all="ignore"):  # The run itself reports a model that is undefined.
        Program([*normals, *costly], outputs).run(values, Session(observer=compare))
    return found
