"""The Op that maps a standard normal to a random variable's value, and the inverse of that map."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_rare.arrays import Array
from pymc_rare.model.distributions.interpolation import QuantileTable, tabulated
from pymc_rare.model.distributions.law import Law
from pymc_rare.model.graph.basic import folded, is_constant
from pymc_rare.model.graph.ops import Elementwise


class Transport(Elementwise):
    """The value of a random variable, from its standard normal and its parameters."""

    def __init__(
        self, law: Law, shape: Sequence[int | None], dtype: str, label: str, table: QuantileTable | None = None
    ) -> None:
        super().__init__(law.quantile, shape, dtype, law.vectors)
        self.law, self.label, self.table = law, label, table

    def batch(self, *values: Array) -> Array:
        u, *parameters = (v.astype(float, copy=False) for v in values)
        if self.table is not None:
            return self.table(u)
        valid = np.True_ if self.law.valid is None else self.law.valid(*parameters)
        if valid.all():
            return super().batch(u, *parameters)
        if self.law.discrete:
            raise ValueError(
                f"The parameters of {self.label} leave their domain for some values of its parents. "
                "Keep them inside it, with pt.clip or a link such as pm.math.sigmoid."
            )
        return np.where(valid, super().batch(u, *parameters), np.nan)

    def pullback(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        if self.law.discrete:
            return [pt.zeros_like(x, dtype="float64") for x in inputs]
        return super().pullback(inputs, outputs, cotangents)


def aligned(parameters: Sequence[Variable], ndim: int, vectors: int) -> list[Variable]:
    """Pad parameters on the left to ``ndim`` axes, and the last ``vectors`` of them to one more."""
    first_vector = len(parameters) - vectors
    return [pt.atleast_Nd(p, n=ndim + (i >= first_vector)) for i, p in enumerate(parameters)]


def transport(law: Law, u: Variable, parameters: Sequence[Variable], label: str = "a variable") -> Variable:
    """Apply a law to standard normals, which must already have the full shape."""
    parameters, table = aligned(parameters, u.ndim, law.vectors), None
    if law.iterative and all(map(is_constant, known := [folded(p) for p in parameters])):
        values = [p.data for p in known]
        table = tabulated(law.quantile, values) if law.valid is None or np.all(law.valid(*values)) else None
    return Transport(law, u.type.shape, "int64" if law.discrete else "float64", label, table)(u, *parameters)


def latent(law: Law, x: Variable, parameters: Sequence[Variable], ndim: int) -> Variable:
    """Return the largest standard normal value that a law maps to at most x."""
    inputs = [pt.cast(v, "float64") for v in aligned([x, *parameters], ndim, law.vectors)]
    columns = zip(*(v.type.shape[:ndim] for v in inputs), strict=True)
    shape = [None if None in lengths else max(lengths) for lengths in columns]
    return Elementwise(law.latent, shape, vectors=law.vectors)(*inputs)
