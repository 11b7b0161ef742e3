"""Check the values that ``fragility`` sets, and point out where setting them differs from what a user may mean."""

from collections.abc import Collection, Mapping
from contextlib import suppress

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_rare.arrays import Array
from pymc_rare.model.graph.basic import shape_of
from pymc_rare.model.lowering.variables import ModelLowering, free_ancestors


def _likelihood(model: pm.Model) -> list[Variable]:
    return [*model.observed_RVs, *(model.rvs_to_values[rv] for rv in model.observed_RVs), *model.potentials]


def check_values(model: pm.Model, event: Variable, values: Mapping[Variable, Array]) -> None:
    """Refuse variables that have no effect, and values that do not have their variable's shape.

    Data that only the likelihood reads may have other lengths, but not 1, which would be broadcast.
    """
    read, fitted = set(ancestors([event])), set(ancestors(_likelihood(model)))
    if unused := [x.name for x in values if x not in read | fitted]:
        raise ValueError(f"The event does not depend on {', '.join(unused)}. Pass a variable that it uses.")
    for x, value in values.items():
        if value.dtype.kind not in "biuf" or np.isnan(value).any():
            raise ValueError(f"The values of '{x.name}' in at= must be numbers, without NaN. Leave the others out.")
        shape, given = _shape(model, x), value.shape[1:]
        may_differ = x in model.data_vars and x not in read and 1 not in given
        if len(given) != x.ndim or shape not in (None, given) and not may_differ:
            wanted = shape or x.type.shape
            raise ValueError(
                f"Each value of '{x.name}' in at= must have its shape, {wanted}, but has {given}. Pass an array of "
                f"shape {(len(value), *wanted)}. For data of another shape, call pm.set_data first."
            )


def _shape(model: pm.Model, x: Variable) -> tuple[int, ...] | None:
    with suppress(NotImplementedError, ValueError):  # Its own law is not used, and need not be supported.
        lowering = ModelLowering(model)
        return lowering.shape_of_draw(x) if x in model.free_RVs else shape_of(lowering(x))
    return None if None in x.type.shape else x.type.shape


def other_meanings(model: pm.Model, event: Variable, variables: Collection[Variable]) -> list[str]:
    """Return a finding for each variable whose setting refits the model, or is not the same as observing it."""
    read, fitted, notes = set(ancestors([event])), set(ancestors(_likelihood(model))), []
    rest = set(ancestors([event], blockers=[*variables, *model.observed_RVs]))
    for x in variables:
        if x in read and x in fitted and x not in model.free_RVs:
            notes.append(
                f"The likelihood reads '{x.name}', so each point refits the model as if the observations had been made "
                "at its value. To predict at new values from the present fit, give the event a pm.Data of its own, or "
                "pass pmr.predictive(..., data=) to pmr.probabilities."
            )
        if shared := [rv.name for rv in _tied_to(model, x, variables) if rv in rest]:
            notes.append(
                f"at= sets '{x.name}' as pm.do would, which drops its correlation with the rest of the event through "
                f"'{shared[0]}'. The curve is therefore not the probability given that '{x.name}' is seen to have each "
                f"value. For that, write the model so that the other variables are drawn given '{x.name}'."
            )
    return notes


def _tied_to(model: pm.Model, x: Variable, held: Collection[Variable]) -> list[Variable]:
    """Return the free variables that seeing x would tell of: its ancestors, and those that data tie to them."""
    tied = set(free_ancestors(model, x.owner.inputs if x.owner else [], held))
    terms = [set(free_ancestors(model, [term], held)) for term in (*model.observed_RVs, *model.potentials)]
    while linked := [term for term in terms if term & tied and not term <= tied]:
        tied = tied.union(*linked)
    return [rv for rv in model.free_RVs if rv in tied]
