"""Run a ``Scan`` with a Python loop over its steps and none over particles."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_rare.arrays import Array
from pymc_rare.model.numeric.registry import Group, NeedsRows, particles, selected, shared, stretch


@dataclass
class ScanInputs:
    """The outer inputs of a ``Scan``, by role."""

    steps: Any
    sequences: list[Any]
    buffers: list[Any]  #: One per recurrent output: its initial values, then room for the steps.
    carried: list[Any]  #: States of which only the last is returned, such as random generators.
    lengths: list[Any]  #: One per output that is not fed back.
    constants: list[Any]

    @classmethod
    def split(cls, info: Any, values: Sequence[Any]) -> "ScanInputs":
        counts = [1, info.n_seqs, len(read_taps(info)), info.n_untraced_sit_sot, info.n_nit_sot]
        ends = np.cumsum([0, *counts, info.n_non_seqs])
        steps, *rest = (list(values[a:b]) for a, b in zip(ends[:-1], ends[1:], strict=True))
        return cls(steps[0], *rest)


def read_taps(info: Any) -> list[list[int]]:
    """Return, for each buffer, the offsets from the step number at which a step reads it."""
    taps = (*info.mit_mot_in_slices, *info.mit_sot_in_slices, *info.sit_sot_in_slices)
    return [[tap - min(group) for tap in group] for group in taps]


def write_taps(info: Any) -> list[list[int]]:
    """Return, for each buffer, the offsets from the step number at which a step writes it."""
    several = zip(info.mit_mot_in_slices, info.mit_mot_out_slices, strict=True)
    single = (*info.mit_sot_in_slices, *info.sit_sot_in_slices)
    return [[tap - min(read) for tap in write] for read, write in several] + [[-min(read)] for read in single]


def run_scan(info: Any, body: Callable[[list[Any]], list[Any]], values: Sequence[Any]) -> list[Group]:
    """Compute a Scan's outputs, given the batched function of its inner graph.

    A particle that meets the condition of ``until`` takes no further step. There is a group for each number of steps.
    """
    inputs, n = ScanInputs.split(info, values), particles(values)
    steps = int(shared(inputs.steps))
    if steps == 0:
        raise NeedsRows
    # Time goes first, so that each step touches contiguous memory.
    sequences = [np.ascontiguousarray(np.moveaxis(s, 1, 0)) for s in inputs.sequences]
    buffers = [np.array(np.moveaxis(stretch(b, n), 1, 0), order="C") for b in inputs.buffers]
    reads = [(b, tap) for b, taps in zip(buffers, read_taps(info), strict=True) for tap in taps]
    writes = [(b, tap) for b, taps in zip(buffers, write_taps(info), strict=True) for tap in taps]
    emitted: list[Array] = []
    carried, constants, first_carried = inputs.carried, inputs.constants, len(writes) + len(inputs.lengths)
    rows, ended = np.arange(n), []
    for t in range(steps):
        now = [s[t] for s in sequences] + [b[t + tap] for b, tap in reads]
        active = slice(None) if len(rows) == n else rows
        outputs = body((now if len(rows) == n else selected(now, rows)) + carried + constants)
        # A value that is a view of a buffer must be read before any write.
        outputs = [np.array(out) if getattr(out, "base", None) is not None else out for out in outputs]
        emitted = emitted or [np.empty((steps, n, *x.shape[1:]), x.dtype) for x in outputs[len(writes) : first_carried]]
        for (buffer, tap), value in zip([*writes, *((x, 0) for x in emitted)], outputs, strict=False):
            buffer[t + tap, active] = value
        carried = outputs[first_carried : first_carried + len(carried)]
        if info.as_while and t < steps - 1 and outputs[-1].any():
            stops = stretch(outputs[-1] != 0, len(rows))
            ended.append((rows[stops], steps - t - 1, selected(carried, stops)))
            rows, carried, constants = rows[~stops], selected(carried, ~stops), selected(constants, ~stops)
            if not len(rows):
                break
    if len(rows):
        ended.append((rows, 0, carried))
    return [
        (
            own,
            [np.moveaxis(b[: len(b) - unused, own if len(own) < n else slice(None)], 0, 1) for b in buffers + emitted]
            + last,
        )
        for own, unused, last in ended
    ]
