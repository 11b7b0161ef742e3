"""Findings about events that may well mean something other than their author thinks."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.elemwise import Elemwise

from pymc_rare.model.graph.basic import folded, is_constant, kind
from pymc_rare.model.new_rows import is_draw

SINGLE_PRECISION = (
    "The model computes in float32, which keeps about 7 digits: a chance of 1 - 1e-8 becomes 1. A small probability "
    "may then be wrong by any factor. Set pytensor.config.floatX = 'float64' before you build the model."
)
ROUNDED_CONSTANT = (
    "The model computes a constant by {} in float32, as PyTensor does for float32 and for small integers. The result "
    "is too near 1 for that, so a small probability may be wrong by any factor. Give that operation float64 numbers."
)
#: The relative error that rounding may cause in the complement of a chance.
MOST_ROUNDING = 1e-3


def misreadings(model: pm.Model, event: Variable) -> list[str]:
    """Return the findings that the user's own graph gives."""
    of_predictions = dict.fromkeys(finding for x in ancestors([event]) for finding in getattr(x.tag, "findings", ()))
    return [
        *_recorded_values(model, event),
        *_centred_intercepts(model, event),
        *of_predictions,
        *_low_precision(model, event),
    ]


def _low_precision(model: pm.Model, event: Variable) -> list[str]:
    """Point out a model that is built or run in single precision, or a constant that has lost its digits by that."""
    graph = ancestors([event, *model.observed_RVs, *model.potentials])
    singles = [x for x in graph if x.owner and getattr(x.type, "dtype", "") in ("float16", "float32")]
    if pytensor.config.floatX != "float64" or any(is_draw(x.owner) for x in singles):
        return [SINGLE_PRECISION]
    return [ROUNDED_CONSTANT.format(kind(x)) for x in singles if _is_rounded_near_one(x)][:1]


def _is_rounded_near_one(x: Variable) -> bool:
    """Tell whether an operation on constants gives a number whose distance from 1 is spoilt by its precision."""
    if not isinstance(x.owner.op, Elemwise) or not all(y.owner or is_constant(y) for y in ancestors([x])):
        return False
    inputs = [pt.cast(y, "float64") if y.dtype != "bool" else y for y in x.owner.inputs]
    single, double = (folded(y).data.astype(float) for y in (x, x.owner.op(*inputs)))
    with np.errstate(invalid="ignore"):
        return bool((np.abs(single - double) > MOST_ROUNDING * np.abs(1 - double)).any())


def _recorded_values(model: pm.Model, event: Variable) -> list[str]:
    """Point out observed variables that the event reads, other than for their shape or as the parent of a draw."""
    hidden = [
        out
        for node in (toposort([event]) if model.observed_RVs else ())
        for out in node.outputs
        if kind(out) in ("Shape", "Shape_i")
        or any(not hasattr(x.type, "dtype") and hasattr(x, "get_value") for x in node.inputs)
    ]
    read = set(ancestors([event], blockers=[*hidden, *model.basic_RVs]))
    return [
        (
            f"'{rv.name}' is observed, so in the event it stands for its recorded values, and the estimate says "
            f"nothing of a future one. For that use pmr.predictive({rv.name}); if you do mean the records, write the "
            "data in its place."
        )
        for rv in model.observed_RVs
        # A variable with missing values holds its observed part beside the imputed one, which may be what is meant.
        if rv in read and f"{rv.name.removesuffix('observed')}unobserved" not in model.named_vars
    ]


def _centred_intercepts(model: pm.Model, event: Variable) -> list[str]:
    """Point out a Bambi model whose intercept is that of centred predictors. Its rows have the dim ``__obs__``."""
    if "__obs__" not in model.coords:
        return []
    likelihood = set(ancestors(model.observed_RVs))
    matrices = [x.data for x in likelihood if is_constant(x) and getattr(x, "ndim", 0) == 2 and np.any(x.data)]
    is_centred = any(len(x) > 1 and np.allclose(x.mean(axis=0), 0, atol=1e-9 * np.abs(x).max()) for x in matrices)
    # The linear predictor is centred too, so an event that reads the intercept only through it is sound.
    read = set(ancestors([event], blockers=[x for x in likelihood if x.owner]))
    return [
        (
            f"Bambi centres the predictors in its graph, so '{rv.name}' there is the value at their means, not at 0 "
            "as in its summary. Unless the event allows for that, the estimate is for other predictor values than you "
            "meant. Build the model with center_predictors=False."
        )
        for rv in model.free_RVs
        if is_centred and rv.name.endswith("Intercept") and rv in read
    ]
