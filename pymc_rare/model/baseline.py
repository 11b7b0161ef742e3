"""A model's free variables before failure: their draws, the chances of their states, and their normal scores."""

import numpy as np
from pytensor.graph.basic import Variable

from pymc_rare.arrays import Array
from pymc_rare.model.graph.basic import is_opaque, kind, operations
from pymc_rare.model.lowering.columns import Columns
from pymc_rare.model.numeric.program import Program
from pymc_rare.problem.marginals import CategoricalMarginals

#: The standard deviation and the reach of the normals with which rare causes are brought about.
WIDE, FARTHEST = 3.0, 8.0


def _chances(steps: Array) -> Array:
    return CategoricalMarginals(np.zeros(0, int), steps.reshape(-1, steps.shape[-1])).probabilities.reshape(
        *steps.shape[:-1], -1
    )


class Baseline:
    """The free variables as functions of all normals: those that the event or the data read, then the idle ones."""

    def __init__(self, free: dict[str, Variable], columns: Columns, idle: Columns, informed: Array) -> None:
        self.free = {name: x for name, x in free.items() if not any(map(is_opaque, operations([x])))}
        self.steps = {
            name: x.owner.inputs[1]
            for name, x in self.free.items()
            if kind(x) == "Transport" and x.owner.op.law.is_table and (x.owner.inputs[1].type.shape[-1] or 0) < 127
        }
        self.columns, self.idle, self.informed = columns, idle, informed
        inputs, steps = [*columns.inputs, *idle.inputs], list(self.steps.values())
        self._values, self._steps = Program(inputs, list(self.free.values())), Program(inputs, steps)
        self.causes = np.setdiff1d(np.append(columns.read_by(steps), columns.dim + idle.read_by(steps)), informed)
        self._own = {
            name: own
            for name, x in self.free.items()
            if x.type.dtype.startswith("float")
            and len(own := columns.of(name))
            and np.array_equal(own, columns.read_by([x]))
            and not np.isin(own, informed).any()
        }
        self.independent = not len(self.causes) and not len(informed) and set(free) <= {*self._own, *self.steps}

    def _split(self, u: Array) -> list[Array]:
        return self.columns.split(u) + self.idle.split(u[:, self.columns.dim :])

    def values(self, u: Array) -> dict[str, Array]:
        return dict(zip(self.free, self._values(self._split(u), len(u)), strict=True))

    def score_columns(self, u: Array, values: dict[str, Array]) -> dict[str, Array]:
        """Return the columns of those variables that rise with one normal each, which is then their normal score."""
        found = {}
        for name, own in self._own.items():
            x, order = values[name][:32].reshape(len(u[:32]), -1), u[:32, own].argsort(axis=0)
            if x.shape == order.shape and (np.diff(np.take_along_axis(x, order, 0), axis=0) > 0).all():
                found[name] = own.reshape(values[name].shape[1:])
        return found

    def chances(self, u: Array, values: dict[str, Array], rng: np.random.Generator) -> dict[str, Array]:
        """Return independent rows whose mean is the chance of each state: a single row if that is constant."""
        if not self.steps:
            return {}
        weight, wide = np.ones(len(u)), u
        if len(self.causes):
            # A rare common cause would never come up, so in half of the rows one cause is drawn far more widely.
            wide, rows = u.copy(), np.arange(0, len(u), 2)
            wide[rows, rng.choice(self.causes, len(rows))] *= WIDE
            wide[:, self.causes] = z = np.clip(wide[:, self.causes], -FARTHEST, FARTHEST)
            weight = 1 / (1 + np.exp(z**2 * (1 - WIDE**-2) / 2).mean(axis=1) / WIDE)
        found = {}
        for name, steps in zip(self.steps, self._steps(self._split(wide), len(u)), strict=True):
            if np.isin(self.columns.of(name), self.informed).any():
                found[name] = 1.0 * (values[name][..., None] == np.arange(steps.shape[-1] + 1))
                continue
            table = _chances(steps[:1] if (steps == steps[0]).all() else steps)
            if len(table) > 1:
                mean = np.average(table, axis=0, weights=weight)
                table = mean + ((table - mean).T * weight).T / weight.mean()
            found[name] = np.broadcast_to(table, (len(table), *values[name].shape[1:], table.shape[-1]))
        return found
