"""A digest of a graph's structure and data, equal for graphs that were written the same way."""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import toposort


def structure(outputs: Sequence[Variable]) -> tuple[Any, ...]:
    """Return a hashable description of a graph with the present values of its data.

    It holds the Ops themselves, so it is equal only within a process, and for the same user functions.
    """
    numbers: dict[Variable, Any] = {}

    def number(variable: Variable) -> Any:
        if variable not in numbers:
            value: Any = None
            if hasattr(variable.type, "dtype") and isinstance(variable, SharedVariable | Constant):
                data = np.asarray(
                    variable.data if isinstance(variable, Constant) else variable.get_value(True)
                )
                content = data.tobytes()
                value = (
                    data.dtype.str,
                    data.shape,
                    content if len(content) < 64 else hashlib.sha1(content).digest(),
                )
            elif isinstance(variable, Constant):
                value = repr(variable.data)
            numbers[variable] = (len(numbers), value)
        return numbers[variable]

    nodes = []
    for node in toposort(outputs):
        inputs = tuple(map(number, node.inputs))
        op = id(node.op) if isinstance(node.op, HasInnerGraph) else node.op
        nodes.append((op, inputs, tuple(number(out)[0] for out in node.outputs)))
    return (*nodes, tuple(map(number, outputs)))
