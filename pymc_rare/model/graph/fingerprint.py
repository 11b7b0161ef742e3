"""A digest of a graph's structure and data, equal for graphs that were written the same way."""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from types import MethodType
from typing import Any

import numpy as np
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import toposort
from scipy import sparse


def structure(outputs: Sequence[Variable]) -> tuple[Any, ...]:
    """Return a hashable description of a graph with the present values of its data.

    It holds the Ops themselves, so it is equal only within a process, and for the same user functions.
    """
    numbers: dict[Variable, Any] = {}

    def number(variable: Variable) -> Any:
        if variable not in numbers:
            value: Any = None
            if hasattr(variable.type, "dtype") and isinstance(variable, SharedVariable | Constant):
                data = variable.data if isinstance(variable, Constant) else variable.get_value(True)
                if sparse.issparse(data):
                    entries = data.tocoo()
                    data = np.concatenate([data.shape, entries.row, entries.col, entries.data])
                data = np.asarray(data)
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


def digest(parts: Iterable[Any]) -> str:
    """Return a hash of arrays and plain values."""
    state = hashlib.sha256()
    for part in parts:
        state.update(part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode())
    return state.hexdigest()


def _contents(value: Any, seen: set[int]) -> Iterator[Any]:
    """Yield the numbers that one of our own solvers holds, such as its network.

    A user's function is left alone: mending a simulator that has crashed must not cost the checkpoint.
    """
    if isinstance(value, bool | int | float) or isinstance(value, np.ndarray | np.number) and value.dtype != object:
        yield value
    elif isinstance(value, tuple | list):
        for part in value:
            yield from _contents(part, seen)
    elif isinstance(value, partial):
        yield from _contents([value.func, *value.args, *value.keywords.values()], seen)
    elif isinstance(value, MethodType):
        yield from _contents(value.__self__, seen)
    elif type(value).__module__.startswith("pymc_rare.") and id(value) not in seen:
        seen.add(id(value))
        is_box = hasattr(value, "is_own")  # The wrapper of a black box's function.
        yield from _contents([value.function] if is_box else list(getattr(value, "__dict__", {}).values()), seen)


def portable_structure(outputs: Sequence[Variable]) -> Iterator[Any]:
    """Describe a graph in a way that another process with the same libraries repeats.

    It names each Op by its class, ours included. Checkpoints compare it only under the same versions, so renaming
    an Op that a user's graph holds takes a new version of the package.
    """
    *nodes, last = structure(outputs)
    for node, (_, inputs, made) in zip(toposort(outputs), nodes, strict=True):
        op = getattr(node.op, "scalar_op", getattr(node.op, "core_op", node.op))
        settings = [getattr(op, name, None) for name in getattr(op, "__props__", ())]
        yield type(op).__name__, [x for x in settings if " at 0x" not in repr(x)], inputs, made
        yield from _contents(getattr(op, "function", None), set())
        if isinstance(op, HasInnerGraph):
            yield from portable_structure(op.inner_outputs)
    yield last
