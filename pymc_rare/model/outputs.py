"""Any expressions of a model without data, as one batched function of standard normals."""

from collections.abc import Sequence

import pymc as pm
from pytensor.graph.basic import Variable

from pymc_rare.arrays import Array
from pymc_rare.model.events.margins import as_failure
from pymc_rare.model.lowering.columns import Columns
from pymc_rare.model.lowering.variables import ModelLowering
from pymc_rare.model.numeric.program import Program
from pymc_rare.model.numeric.rows import without_compiler


class Outputs:
    """Independent draws of some expressions. ``remedy`` ends the error for a model that cannot give them.

    With ``events`` they are read as ``sample_rare`` reads its event, and ``notes`` holds any doubts.
    """

    def __init__(self, model: pm.Model, outputs: Sequence[Variable], remedy: str, events: bool = False) -> None:
        with without_compiler():
            lowering = ModelLowering(model)
            lowering.declare(outputs)
            read = [as_failure(lowering(x)) if events else (lowering(x), []) for x in outputs]
        values, self.notes = [value for value, _ in read], [note for _, notes in read for note in notes]
        if lowering.terms or model.observed_RVs or model.potentials:
            raise ValueError(
                "This needs independent draws of the model, which data, potentials and variables that have only a "
                f"density rule out. {remedy}"
            )
        self.columns = Columns(lowering.blocks, values)
        self.dim, self._program = max(self.columns.dim, 1), Program(self.columns.inputs, values)

    def __call__(self, u: Array) -> list[Array]:
        return self._program(self.columns.split(u), len(u))
