"""The limit state compiled by PyTensor, for users who pass ``compile_kwargs``."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import vectorize_graph

from pymc_rare.arrays import Array
from pymc_rare.model.numeric.program import Program, Session
from pymc_rare.model.numeric.rows import PYTENSOR_LOCK


class LinkedProgram(Program):
    """A ``Program`` that PyTensor vectorises and links. The last ``shared`` inputs serve all particles."""

    def __init__(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], shared: int, options: Mapping[str, Any]
    ) -> None:
        super().__init__(inputs, outputs)
        self._shared, self._options = shared, dict(options)
        lengths = [None] * (len(inputs) - shared) + [1] * shared
        batched = {x: pt.tensor(dtype=x.dtype, shape=(n, *x.type.shape)) for x, n in zip(inputs, lengths, strict=True)}
        results = vectorize_graph(list(outputs), batched)
        results = [pt.atleast_Nd(new, n=old.ndim + 1) for new, old in zip(results, outputs, strict=True)]
        with PYTENSOR_LOCK:
            self._function = pytensor.function(list(batched.values()), results, on_unused_input="ignore", **options)

    def __reduce__(self) -> tuple[Any, ...]:
        return LinkedProgram, (self.inputs, self.outputs, self._shared, self._options)

    def run(self, values: Sequence[Any], session: Session) -> list[Array]:
        with PYTENSOR_LOCK:
            return [np.asarray(value) for value in self._function(*map(np.ascontiguousarray, values))]
