"""A graph turned into a list of NumPy calls on whole populations.

PyTensor's own routes cost too much here. Its C and Numba back ends take seconds to compile a model that
samples in milliseconds, and its vectoriser loops over rows in Python for ``Scan`` and other common Ops.
"""

from collections.abc import Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan
from pytensor.tensor.blockwise import Blockwise

from pymc_rare.arrays import Array
from pymc_rare.model.numeric import layout  # noqa: F401 (registers rules)
from pymc_rare.model.numeric.arithmetic import blockwise
from pymc_rare.model.numeric.loops import run_scan
from pymc_rare.model.numeric.registry import Function, NeedsRows, find_rule, stretch

#: Numbers in the widest intermediate value of a chunk: few enough to stay in the processor's cache.
CHUNK_NUMBERS = 2**16
#: A loop's cost per step is shared by the particles of a chunk, so graphs with loops take wider ones.
LOOP_CHUNK_NUMBERS = 2**22


#: While set, this runs black boxes, perhaps elsewhere: ``runner(function, arguments, lenient)``.
ROW_RUNNER: ContextVar[Function | None] = ContextVar("row_runner", default=None)


@dataclass
class Session:
    """What the calls of a user's functions share during one evaluation."""

    cache: dict[bytes, Array] = field(default_factory=dict)  #: Cached results of black boxes.
    calls: int = 0  #: Rows on which a black box was really called.
    lenient: bool = False  #: Whether a black box that raises gives NaN instead.


class _Ragged(Exception):
    """A value's shape differs between particles."""


def _lift(value: Any, variable: Variable) -> Any:
    """Give a one-particle value its particle axis."""
    return np.asarray(value, dtype=variable.type.dtype)[None] if hasattr(variable.type, "dtype") else value


def _by_rows(node: Apply, *values: Any) -> Any:
    """Run a node through its own Python implementation, one particle at a time."""
    arrays = [isinstance(value, np.ndarray) for value in values]
    n = max((len(v) for v, is_array in zip(values, arrays, strict=True) if is_array), default=1)
    if isinstance(node.op, Scan):
        node.op.prepare_node(node, None, None, "py")
    rows = []
    for i in range(n):
        row = [
            (np.array(v[i % len(v)]) if hasattr(x.type, "shape") else v[i % len(v)]) if is_array else v
            for v, is_array, x in zip(values, arrays, node.inputs, strict=True)
        ]
        storage: list[list[Any]] = [[None] for _ in node.outputs]
        node.op.perform(node, row, storage)
        rows.append([_lift(cell[0], out) for cell, out in zip(storage, node.outputs, strict=True)])
    outputs = rows[0]
    if n > 1:
        columns = list(zip(*rows, strict=True))
        if any(not isinstance(v, np.ndarray) or v.shape != c[0].shape for c in columns for v in c):
            raise _Ragged
        outputs = [np.concatenate(column) for column in columns]
    return outputs[0] if len(outputs) == 1 else outputs


def _function(node: Apply) -> tuple[Function, bool]:
    """Return a node's batched function, and whether it takes the session as its first argument."""
    op = node.op
    if hasattr(op, "run_in_session"):
        return op.run_in_session, True
    if isinstance(op, Scan | OpFromGraph):
        inner = Program(op.inner_inputs, op.inner_outputs)

        def nested(session: Session, *values: Any) -> Any:
            body = partial(inner.run, session=session)
            outputs = run_scan(op.info, body, values) if isinstance(op, Scan) else body(values)
            return outputs[0] if len(outputs) == 1 else outputs

        return nested, True
    if isinstance(op, Blockwise):
        cores = [x.type.clone(shape=x.type.shape[op.batch_ndim(node) :])() for x in node.inputs]
        core, needs_session = _function(op.core_op.make_node(*cores))
        if needs_session:
            return lambda session, *values: blockwise(node, partial(core, session))(*values), True
        return blockwise(node, core), False
    rule = find_rule(op)
    return (rule and rule(node)) or partial(_by_rows, node), False


class Program:
    """The batched function from some variables of a graph to others."""

    def __init__(self, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> None:
        self.inputs, self.outputs = list(inputs), list(outputs)
        self.nodes: list[Apply] = list(toposort(self.outputs, blockers=self.inputs))
        slots = {variable: i for i, variable in enumerate(self.inputs)}
        self._initial: list[Any] = [None] * len(self.inputs)

        def slot(variable: Variable) -> int:
            if variable not in slots:
                if variable.owner is None and not isinstance(variable, Constant):
                    raise ValueError(
                        f"The graph depends on {variable}, which has no value. "
                        "Make it a constant, a pm.Data or a random variable of the model."
                    )
                slots[variable] = len(self._initial)
                self._initial.append(_lift(variable.data, variable) if variable.owner is None else None)
            return slots[variable]

        wiring = [(list(map(slot, node.inputs)), list(map(slot, node.outputs))) for node in self.nodes]
        self._results = list(map(slot, self.outputs))
        last_use = {s: i for i, (reads, _) in enumerate(wiring) for s in reads if s not in self._results}
        self._steps = [
            (node, *_function(node), reads, writes, [s for s in set(reads) if last_use.get(s) == i])
            for i, (node, (reads, writes)) in enumerate(zip(self.nodes, wiring, strict=True))
        ]
        self._chunk = self._chunk_size()

    def __reduce__(self) -> tuple[Any, ...]:
        # Nodes go first and in order, so that pickling a deep graph does not recurse deeply.
        return _rebuilt, (self.nodes, self.inputs, self.outputs)

    def _chunk_size(self) -> int:
        values = [*self.inputs, *(out for node in self.nodes for out in node.outputs)]
        width = max((np.prod([s or 1 for s in getattr(v.type, "shape", ())]) for v in values), default=1)
        wide = any(isinstance(n.op, Scan) or hasattr(n.op, "run_in_session") for n in self.nodes)
        return max(32, int((LOOP_CHUNK_NUMBERS if wide else CHUNK_NUMBERS) // width))

    @property
    def work(self) -> int:
        """Roughly the numbers that one particle makes the program compute."""
        return sum(int(np.prod([s or 1 for s in getattr(x.type, "shape", ())])) for n in self.nodes for x in n.outputs)

    def run(self, values: Sequence[Any], session: Session) -> list[Any]:
        """Compute the outputs in one pass. Each has a particle axis of length n or 1."""
        slots = [*values, *self._initial[len(values) :]]
        for node, function, needs_session, reads, writes, dead in self._steps:
            arguments = [slots[i] for i in reads]
            try:
                result = function(session, *arguments) if needs_session else function(*arguments)
            except NeedsRows:
                result = _by_rows(node, *arguments)
            if len(writes) == 1:
                slots[writes[0]] = result
            else:
                for i, value in zip(writes, result, strict=True):
                    slots[i] = value
            for i in dead:
                slots[i] = None
        return [slots[i] for i in self._results]

    def __call__(self, values: Sequence[Array], n: int, session: Session | None = None) -> list[Array]:
        """Compute the outputs for n particles, as new arrays. An input of length 1 serves them all."""
        session = session or Session()
        outputs: list[Array] = []
        start = 0
        with np.errstate(all="ignore"):
            while start < n:
                rows = slice(start, min(n, start + self._chunk))
                try:
                    parts = self.run([v if len(v) == 1 else v[rows] for v in values], session)
                except _Ragged:
                    self._chunk = 1
                    continue
                outputs = outputs or [np.empty((n, *p.shape[1:]), p.dtype) for p in parts]
                for output, part in zip(outputs, parts, strict=True):
                    output[rows] = stretch(part, rows.stop - start)
                start = rows.stop
        return outputs


def _rebuilt(nodes: list[Apply], inputs: list[Variable], outputs: list[Variable]) -> Program:
    return Program(inputs, outputs)


def constant_outputs(node: Apply) -> list[Any]:
    """Compute a node whose inputs are all constants."""
    function, needs_session = _function(node)
    values = [_lift(x.data, x) for x in node.inputs]
    with np.errstate(all="ignore"):
        try:
            result = function(Session(), *values) if needs_session else function(*values)
        except NeedsRows:
            result = _by_rows(node, *values)
    results = [result] if len(node.outputs) == 1 else result
    return [r[0] if isinstance(r, np.ndarray) else r for r in results]
