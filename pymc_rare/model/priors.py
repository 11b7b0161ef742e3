"""What a variable's prior says about where to look for it, for the step methods."""

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_rare.arrays import Array
from pymc_rare.model.graph.basic import kind, typical
from pymc_rare.model.lowering.columns import Columns, fixed_steps
from pymc_rare.model.lowering.variables import ModelLowering
from pymc_rare.model.numeric.program import Program
from pymc_rare.model.numeric.rows import without_compiler


def _lowered(model: pm.Model, expression: Variable) -> tuple[ModelLowering, Variable | None]:
    lowering = ModelLowering(model)
    with without_compiler():
        try:
            lowering.declare([expression])
            return lowering, lowering(expression)
        except (NotImplementedError, ValueError):  # A Flat prior, say: the caller has a default.
            return lowering, None


def prior_shape(model: pm.Model, rv: Variable, start: Array) -> tuple[Array, Array, Array]:
    """Return the centre and width of a variable's unconstrained prior, and where that prior is normal."""
    transform = model.rvs_to_transforms[rv]
    lowering, value = _lowered(model, transform.forward(rv, *rv.owner.inputs) if transform else rv)
    if value is None:
        return start.ravel(), np.ones(start.size), np.zeros(start.size, bool)
    columns = Columns(lowering.blocks, [value])
    u = np.repeat([[-2.0], [0.0], [1.0]], columns.dim, axis=1)
    low, centre, high = Program(columns.inputs, [value])(columns.split(u), 3)[0].reshape(3, -1)
    with np.errstate(invalid="ignore"):
        width = np.abs(high - low) / 3
        usable = np.isfinite(width + centre) & (width > 0)
        normal = usable & np.isclose(centre - low, 2 * (high - centre)) & (columns.dim == start.size)
    return np.where(usable, centre, start.ravel()), np.where(usable, width, 1.0), normal


def prior_states(model: pm.Model, rv: Variable) -> tuple[int, Array | None]:
    """Return the number of states of a Bernoulli or Categorical variable, and its steps if they are fixed."""
    _, value = _lowered(model, rv)
    if value is not None and kind(value) == "Transport" and value.owner.op.law.is_table:
        return typical(value.owner.inputs[1]).shape[-1] + 1, fixed_steps(value)
    if is_categorical(rv):
        p = rv.owner.op.dist_params(rv.owner)[0]
        if type(rv.owner.op).__name__ == "BernoulliRV":
            return 2, None
        [length] = model.replace_rvs_by_values([p.shape[-1]])
        return int(
            model.compile_fn(length, inputs=model.value_vars, on_unused_input="ignore")(model.initial_point())
        ), None
    raise ValueError(
        f"In pm.sample this step method moves continuous, Bernoulli and Categorical variables, and '{rv.name}' "
        "is none of those. Leave it to pm.Metropolis."
    )


def is_categorical(rv: Variable) -> bool:
    return type(rv.owner.op).__name__ in ("BernoulliRV", "CategoricalRV")
