"""Move the noise inside a ``Scan`` out to a sequence of standard normals."""

from dataclasses import replace

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors
from pytensor.scan.op import Scan

from pymc_rare.model.graph.basic import folded, is_constant, shape_of, typical
from pymc_rare.model.lowering.noise import RandomShape, Translator
from pymc_rare.model.numeric.loops import ScanInputs, read_taps, write_taps


def _is_tensor(variable: Variable) -> bool:
    return hasattr(variable.type, "shape")


def lower_scan(lowering: Translator, node: Apply, inputs: list[Variable]) -> list[Variable]:
    """Translate a loop, and unroll it if the shape of its noise changes from step to step."""
    outer = ScanInputs.split(node.op.info, inputs)
    first_block = len(lowering.blocks)
    try:
        return _with_noise_as_input(lowering, node, outer)
    except RandomShape:
        if node.op.info.as_while or not is_constant(outer.steps):
            raise
        del lowering.blocks[first_block:]
        return _unrolled(lowering, node, outer)


def _with_noise_as_input(lowering: Translator, node: Apply, outer: ScanInputs) -> list[Variable]:
    op, info = node.op, node.op.info

    def sized(variable: Variable) -> Variable:
        return pt.specify_shape(variable, shape_of(variable))

    def stand_in(variable: Variable, skip: int = 0) -> Variable:
        return pt.tensor(dtype=variable.type.dtype, shape=variable.type.shape[skip:])

    sequences, buffers = list(map(sized, outer.sequences)), list(map(sized, outer.buffers))
    carried = [sized(x) if _is_tensor(x) else x for x in outer.carried]
    constants = [sized(x) if _is_tensor(x) and not is_constant(x) else x for x in outer.constants]
    stepwise = [stand_in(s, 1) for s in sequences]
    stepwise += [stand_in(b, 1) for b, taps in zip(buffers, read_taps(info), strict=True) for _ in taps]
    states = [stand_in(x) if _is_tensor(x) else x for x in carried]
    fixed = [stand_in(x) if _is_tensor(x) and not is_constant(x) else x for x in constants]

    first_block = len(lowering.blocks)
    results = lowering.lower(op.inner_outputs, dict(zip(op.inner_inputs, stepwise + states + fixed, strict=True)))
    inner_noise = [block.normals for block in lowering.blocks[first_block:]]
    del lowering.blocks[first_block:]
    if inner_noise and any(block.normals in set(ancestors([outer.steps])) for block in lowering.blocks):
        raise RandomShape("A scan that draws noise has a random number of steps. Fix it at the largest.")
    steps = int(typical(outer.steps))
    noise = [lowering.normals((steps, *u.type.shape)) for u in inner_noise]

    written = [b for b, taps in zip(buffers, write_taps(info), strict=True) for _ in taps]
    first_state = len(written) + info.n_nit_sot
    outputs = [pt.specify_shape(r.astype(b.dtype), b.type.shape[1:]) for r, b in zip(results, written, strict=False)]
    outputs += results[len(written) : first_state]
    outputs += [
        pt.specify_shape(r, x.type.shape) for r, x in zip(results[first_state:], states, strict=False) if _is_tensor(x)
    ]
    outputs += results[first_state + len(states) :]
    passed = [(inner, x) for inner, x in zip(fixed, constants, strict=True) if inner is not x]
    tensors = list(filter(_is_tensor, carried))
    loop = Scan(
        inner_noise + stepwise + list(filter(_is_tensor, states)) + [inner for inner, _ in passed],
        outputs,
        replace(info, n_seqs=len(noise) + info.n_seqs, n_untraced_sit_sot=len(tensors), n_non_seqs=len(passed)),
    )
    new = loop.make_node(outer.steps, *noise, *sequences, *buffers, *tensors, *outer.lengths, *(x for _, x in passed))
    values = iter(map(sized, new.outputs) if is_constant(outer.steps) and not info.as_while else new.outputs)
    return [next(values) if _is_tensor(out) else out.type() for out in node.outputs]


def _unrolled(lowering: Translator, node: Apply, outer: ScanInputs) -> list[Variable]:
    op, info = node.op, node.op.info
    buffers = [[folded(b[t]) for t in range(shape_of(b)[0])] for b in outer.buffers]
    reads = [(b, tap) for b, taps in zip(buffers, read_taps(info), strict=True) for tap in taps]
    writes = [(b, tap) for b, taps in zip(buffers, write_taps(info), strict=True) for tap in taps]
    emitted: list[list[Variable]] = [[] for _ in outer.lengths]
    carried = outer.carried
    for t in range(int(np.asarray(outer.steps.data))):
        inputs = [folded(s[t]) for s in outer.sequences] + [b[t + tap] for b, tap in reads] + carried + outer.constants
        results = lowering.lower(op.inner_outputs, dict(zip(op.inner_inputs, inputs, strict=True)))
        for (buffer, tap), value in zip(writes, results, strict=False):
            buffer[t + tap] = value
        for history, value in zip(emitted, results[len(writes) :], strict=False):
            history.append(value)
        carried = results[len(writes) + len(emitted) :]
    return [pt.stack(history) for history in buffers + emitted] + carried
