"""A new draw of an observed variable."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from pymc_rare.model.fit import is_shared
from pymc_rare.model.new_rows import Shapes, check_lengths, is_draw, latent_rows, meetings

REDRAWN = (
    "pmr.predictive took its data= for new rows, so it drew {} afresh, given the parents, and not as fitted. For a "
    "group that was fitted, write the new draw as a variable of its own that reads that group's effect."
)
STALE = (
    "pmr.predictive has new data, but each row keeps the value of {} that was fitted to the old row in its place. If "
    "the rows are new, give it the shape of the data, as in shape=x.shape, so that it is drawn afresh."
)


def predictive(observed: Any, data: Mapping[Any, Any] | None = None, *, model: pm.Model | None = None) -> Variable:
    """Return a new draw of an observed variable, to build an event from. The model is not changed.

    In an event, the observed variable itself stands for its recorded values. Each call of this gives another draw.

    Parameters
    ----------
    observed
        An observed variable, or its name.
    data
        New values for some ``pm.Data``, by name. The draw's shape follows them. Unless they equal the old values they
        are new rows, so a latent variable that reads them, or that shares a dim with both them and the draw, is drawn
        afresh too, and a finding names it. If the shape of anything else does not follow them, they are refused.
    model
        By default, the model in context. It is needed only for a name, or if a latent variable has the data's dims.

    Examples
    --------
    >>> with pm.Model():
    ...     load = pm.Normal("load", pm.Normal("mean", 10, 5), 2, observed=[9.0, 11.0, 10.5, 9.5])
    ...     idata = pm.sample_rare(pmr.predictive(load)[0] > 19, random_seed=1)
    >>> print(f"{pmr.estimate(idata).probability:.0e}")
    3e-05
    """
    model = model or pm.Model.get_context(error_if_none=False)
    draw = _observed_draw(observed, model)
    new = _new_values(draw, data or {}, model)
    # The components of a mixture or of a censored variable are unnamed draws, and part of this one.
    parents = [x for x in ancestors(draw.owner.inputs) if x.name and is_draw(x.owner)]
    own = set(filter(is_draw, toposort([draw], blockers=parents)))
    shapes, changed, wide = Shapes(), set(new), dict(new)
    beside: set[Variable] = set()  # The latent variables that meet the new data element by element.
    for node in toposort([draw], blockers=list(new)):
        if changed.intersection(node.inputs):
            changed.update(node.outputs)
            for lengths in filter(changed.intersection, meetings(node, shapes, new)):
                check_lengths(lengths)
                beside.update(*map(latent_rows, lengths))
        if node is draw.owner or node in own or any(x in new for x in node.inputs):
            new |= _again(node, new)
            wide |= _again(node, wide, repeats_one_row=True)
    redrawn = [x.name for x in parents if x in new]
    stale = [x.name for x in parents if x in beside - changed and shapes.of(x) == shapes.of(draw)]
    # Checkpoints hold a column for every old row where there is one new row. So those are drawn, and the first is kept.
    result = new[draw]
    if data and (shape := shapes.of(result)) != shapes.of(wide[draw]):
        result = wide[draw][tuple(map(slice, shape))]
    result.tag.findings = [
        finding.format(", ".join(f"'{name}'" for name in sorted(names)))
        for finding, names in ((REDRAWN, redrawn), (STALE, stale))
        if names
    ]
    dims = model.named_vars_to_dims.get(draw.name) if model else None
    result.tag.dims = dims if not data else None  # Other data have other labels.
    return result


def _observed_draw(observed: Any, model: pm.Model | None) -> Variable:
    if isinstance(observed, str):
        if model is None:
            raise TypeError("To look a name up, call predictive inside `with model:`, or pass model=.")
        observed = model.named_vars.get(observed, model.named_vars.get(model.name_for(observed), observed))
    if model is not None and (part := model.named_vars.get(f"{getattr(observed, 'name', '')}_observed")) is not None:
        raise ValueError(
            f"'{observed.name}' has missing values, so PyMC keeps only its parts. Write the new draw as a variable of "
            f"its own, or pass '{part.name}' for new draws of the rows that were observed."
        )
    if not (
        model is not None and observed in model.observed_RVs or hasattr(getattr(observed, "tag", 0), "observations")
    ):
        known = f" This model's are: {', '.join(rv.name for rv in model.observed_RVs) or 'none'}." if model else ""
        raise ValueError(f"predictive takes an observed variable, and {observed!s} is not one.{known}")
    return observed


def _new_values(draw: Variable, data: Mapping[Any, Any], model: pm.Model | None) -> dict[Variable, Variable]:
    """Return what replaces each ``pm.Data`` that changes, and the lengths of its dims that change or are the draw's."""
    lengths = dict(model.dim_lengths) if model else {}
    held = {x.name: x for x in ancestors([draw]) if is_shared(x) and x.name and x not in lengths.values()}
    new, rows = {}, model.named_vars_to_dims.get(draw.name, ()) if model else ()
    for key, value in data.items():
        name = getattr(key, "name", key)
        if (old := held.get(name, held.get(model.name_for(name)) if model else None)) is None:
            raise ValueError(f"'{draw.name}' reads no pm.Data named {name!r}. It reads: {', '.join(held) or 'none'}.")
        value = np.asarray(value)
        typed = value.astype(old.type.dtype) if value.dtype.kind in "biuf" and np.isfinite(value).all() else None
        if value.ndim != old.ndim or typed is None or not np.allclose(typed, value):
            raise ValueError(
                f"The new '{name}' must be finite numbers of type {old.type.dtype} with {old.ndim} axes, like the old; "
                f"it has shape {value.shape} and type {value.dtype}."
            )
        if np.array_equal(typed, old.get_value()):
            continue
        new[old] = old.type.make_constant(typed)
        for dim, length in zip(model.named_vars_to_dims.get(old.name, ()) if model else (), value.shape, strict=False):
            if dim in lengths and is_shared(lengths[dim]) and (dim in rows or length != lengths[dim].get_value()):
                new[lengths[dim]] = lengths[dim].type.make_constant(length)
    return new


def _again(node: Apply, new: Mapping[Variable, Variable], repeats_one_row: bool = False) -> dict[Variable, Variable]:
    """Apply a node to new inputs. A draw gets its own generator, and its parameters' length on each axis they have."""
    inputs = [
        pytensor.shared(np.random.default_rng()) if isinstance(x.type, RandomType) else new.get(x, x)
        for x in node.inputs
    ]
    copy = node.clone_with_new_inputs(inputs, strict=False)
    for out in copy.outputs:
        out.name = None
        vars(out.tag).pop("observations", None)
    outputs, op = list(copy.outputs), node.op
    if isinstance(op, RandomVariable | SymbolicRandomVariable) and op.ndims_params is not None:
        draw, size = copy.default_output(), op.size_param(copy)
        if size is not None and hasattr(size.type, "shape") and (ndim := draw.ndim - op.ndim_supp):
            lengths = [size[i] for i in range(ndim)]
            for old, p, core in zip(op.dist_params(node), op.dist_params(copy), op.ndims_params, strict=True):
                count, known = p.ndim - core, (p if repeats_one_row else old).type.shape
                for axis in (axis for axis in range(min(count, ndim)) if known[count - 1 - axis] != 1):
                    lengths[-1 - axis] = p.shape[count - 1 - axis]
            outputs[draw.index] = change_dist_size(draw, pt.stack(lengths))
    return dict(zip(node.outputs, outputs, strict=True))
