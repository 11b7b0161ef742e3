"""Read a user's ``pm.sample`` run, or a part of one: its draws, its statistics, and the data it was made with."""

from collections.abc import Collection
from contextlib import suppress
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_rare import compat
from pymc_rare.arrays import Array
from pymc_rare.model.graph.basic import kind

FEWEST_DRAWS = 50

BAMBI_RECIPE = (
    "Bambi centres the predictors in its graph but reports the uncentred intercept, and it drops the offsets of "
    "group effects. Build the model with center_predictors=False, and fit it with omit_offsets=False."
)


def _groups(result: Any) -> dict[str, xr.Dataset]:
    if isinstance(result, xr.DataTree) and result.name == "posterior" and result.parent is not None:
        result = result.parent
    if compat.has_group(result, "posterior"):
        names = ("posterior", "sample_stats", "observed_data", "constant_data")
        return {name: compat.group(result, name) for name in names if compat.has_group(result, name)}
    if isinstance(result, xr.DataTree) or isinstance(result, xr.DataArray) and result.name is not None:
        result = result.to_dataset()
    if not isinstance(result, xr.Dataset) or not {"draw", "sample"} & set(result.dims):
        raise TypeError("posterior= takes the result of pm.sample, its posterior group, or az.extract of it.")
    return {"posterior": result}


def _in_order(group: xr.Dataset) -> dict[str, Array]:
    """Return each variable with one leading axis, along which the draws of a chain follow each other."""
    leading = [dim for dim in ("chain", "draw", "sample") if dim in group.dims]
    order: Any = slice(None)
    if leading == ["sample"] and {"chain", "draw"} <= set(group.coords):  # az.extract may have shuffled them.
        order = np.lexsort([group["draw"].values, group["chain"].values])
    found = {str(name): x.transpose(*leading, ...).values for name, x in group.items() if set(leading) <= set(x.dims)}
    count = int(np.prod([group.sizes[dim] for dim in leading]))
    return {name: x.reshape(count, *x.shape[len(leading) :])[order] for name, x in found.items()}


def same_values(theirs: Any, ours: Any) -> bool:
    return np.size(theirs) == np.size(ours) and np.allclose(np.ravel(theirs), np.ravel(ours), 1e-9, 0, True)


def is_shared(x: Variable) -> bool:
    """Tell whether a variable is a ``pm.Data`` or the length of a dim, which ``pm.set_data`` can change."""
    return isinstance(x, SharedVariable) and hasattr(x.type, "shape")


class Fit:
    """What ``posterior=`` holds, by name."""

    def __init__(self, result: Any) -> None:
        self._groups = groups = _groups(result)
        self._attrs = groups["posterior"].attrs
        if self._attrs.get("inference_library") == "pymc_rare":
            raise self.foreign("it is a result of sample_rare, whose draws are given failure")
        self.draws = _in_order(groups["posterior"])
        self.stats = _in_order(groups.get("sample_stats", xr.Dataset()))
        self.size = len(next(iter(self.draws.values()), ()))
        if self.size < FEWEST_DRAWS:
            raise ValueError(f"posterior= has {self.size} draws. Sample at least {FEWEST_DRAWS}, better thousands.")
        self.observed = {str(name): x.values for name, x in groups.get("observed_data", {}).items()}

    def foreign(self, reason: str) -> ValueError:
        """Return the error for a fit that does not belong to the model."""
        remedy = "Pass the result of pm.sample on this model and these data, or leave posterior= out."
        if self._attrs.get("modeling_interface") == "bambi":
            remedy = BAMBI_RECIPE
        elif "observed_data" not in self._groups:
            remedy += " After pm.set_data pass the whole result, which carries the data that it was made with."
        return ValueError(f"posterior= comes from another model: {reason}. {remedy}")

    def data(self, model: pm.Model) -> dict[Variable, Array]:
        """Return the values at the time of fitting of the model's changeable data, as far as the fit carries them."""
        constants = {name: x.values for name, x in self._groups.get("constant_data", {}).items()}
        found = {x: constants[x.name] for x in model.data_vars if is_shared(x) and x.name in constants}
        for rv in model.observed_RVs:
            value = model.rvs_to_values[rv]
            if rv.name in self.observed and any(map(is_shared, ancestors([value]))):
                found[value] = self.observed[rv.name]
                while kind(value) in ("Cast", "Identity", "ViewOp"):
                    found.setdefault(value := value.owner.inputs[0], self.observed[rv.name])
        sizes = {dim: size for group in self._groups.values() for dim, size in group.sizes.items()}
        found |= {x: np.array(sizes[dim]) for dim, x in model.dim_lengths.items() if is_shared(x) and dim in sizes}
        return {x: value if x.ndim else value.reshape(()) for x, value in found.items()}

    def unused_deterministics(self, model: pm.Model, event: Variable, fitted: Collection[Variable]) -> list[str]:
        """Return a finding for each deterministic that has draws, but that the event computes from a prior."""
        read, notes = set(ancestors([event], blockers=fitted)), []
        for x in (x for x in model.deterministics if x in read and x.name in self.draws):
            parents = set(ancestors([x], blockers=fitted))
            if unfitted := [rv.name for rv in model.free_RVs if rv in parents and rv not in fitted]:
                notes.append(
                    f"The draws of '{x.name}' in posterior= were not used, since it is a pm.Deterministic here. It was "
                    f"computed from '{unfitted[0]}', which has no draws and follows its prior. To use them, make "
                    f"'{x.name}' a free variable, such as a pm.Flat, in a model without a likelihood."
                )
        return notes

    def relabelled(self, model: pm.Model) -> list[Variable]:
        """Return the lengths of the dims that have other labels now."""
        found = []
        for dim, labels in self._groups["posterior"].indexes.items():
            with suppress(TypeError, ValueError):  # Labels such as tuples do not survive in a result.
                ours = model.coords.get(dim)
                if ours is not None and np.ndim(ours) == 1 and not labels.equals(type(labels)(ours)):
                    found.append(model.dim_lengths[dim])
        return found
