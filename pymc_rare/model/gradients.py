"""Programs for the gradients of expressions in standard normals."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_rare.arrays import Array, side_by_side
from pymc_rare.model.graph.basic import cut_loose, operations, substitute
from pymc_rare.model.lowering.columns import Columns
from pymc_rare.model.numeric.program import Program
from pymc_rare.model.numeric.rows import without_compiler


def differentiated(value: Variable, columns: Columns, extra: Sequence[Variable] = ()) -> Program | None:
    """Return the program of a scalar and its gradient in the columns, or None if it has no gradient."""
    if any(hasattr(op, "costly") and not getattr(op, "has_gradient", False) for op in operations([value])):
        return None
    if any(getattr(x.type, "dtype", "").startswith("complex") for x in ancestors([value])):
        return None  # PyTensor's gradients do not hold for complex numbers.
    # Discrete draws are flat in their normals, and PyTensor would differentiate through their steps.
    frozen = {x: x.type() for x in columns.discrete_variables([value])}
    smooth = cut_loose(value, frozen)
    try:
        with without_compiler():
            slopes = pt.grad(smooth, columns.inputs, disconnected_inputs="ignore")
    except (TypeError, ValueError, NotImplementedError):
        return None
    outputs = substitute([smooth, *slopes], {new: old for old, new in frozen.items()})
    return Program([*columns.inputs, *extra], outputs)


def gradient(program: Program | None, columns: Columns, u: Array, extra: Sequence[Array] = ()) -> tuple[Array, Array]:
    """Run such a program. A search may stray to where the model is undefined, and then gets NaN."""
    with suppress(ValueError, IndexError, ArithmeticError, AssertionError):
        if program is not None:
            value, *slopes = program([*columns.split(u), *extra], len(u))
            return value, side_by_side(slopes, len(u))
    return np.full(len(u), np.nan), np.full(u.shape, np.nan)
