"""The differences between the PyMC 5 and PyMC 6 stacks. ``model/numeric/library.py`` has where their Ops are."""

from collections.abc import Mapping, Sequence
from importlib import import_module
from typing import Any

import arviz as az
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable
from pytensor.graph.op import Op
from pytensor.tensor.subtensor import indices_from_subtensor

PYMC6 = int(pm.__version__.split(".")[0]) >= 6

#: What ``pm.sample`` returns: ``InferenceData`` on PyMC 5, ``DataTree`` on PyMC 6.
Result = Any


def make_result(groups: Mapping[str, xr.Dataset]) -> Result:
    """Put datasets into the container that ``pm.sample`` returns."""
    return xr.DataTree.from_dict(dict(groups)) if PYMC6 else az.InferenceData(**groups)


def has_group(result: Result, name: str) -> bool:
    """Tell whether an object is an ArviZ result with this group."""
    is_result = isinstance(result, xr.DataTree) or type(result).__name__ == "InferenceData"
    return is_result and name in result


def group(result: Result, name: str) -> xr.Dataset:
    """Return one group of a result as a plain dataset."""
    found = result[name]
    return found.to_dataset() if isinstance(found, xr.DataTree) else found


def index_tuple(op: Op, values: Sequence[Any]) -> tuple[Any, ...]:
    """Rebuild the NumPy index of an indexing Op from the values of its index inputs."""
    if getattr(op, "idx_list", None) is None:  # PyTensor 2 passes each advanced index as an input.
        return tuple(values)
    return tuple(indices_from_subtensor(list(values), op.idx_list))


def axis_and_rest(op: Op, values: Sequence[Any], position: int) -> tuple[int, list[Any]]:
    """Separate an Op's axis, an input on PyTensor 2 and an attribute on 3, from its other batched inputs."""
    rest = list(values)
    if hasattr(op, "axis"):
        return op.axis, rest
    return int(rest.pop(position).flat[0]), rest


def log_cdf(rv: Variable, value: Variable) -> Variable:
    """Return ``pm.logcdf``, also for a ``CustomDist`` on PyMC 5.

    There ``pm.logcdf`` passes a name, which a user's function does not take, and only a private function avoids that.
    If that function is missing, such a distribution has no CDF: it is read by its density, or refused.
    """
    try:
        return pm.logcdf(rv, value, warn_rvs=False)
    except TypeError:
        if PYMC6:
            raise
        return import_module("pymc.logprob.abstract")._logcdf(rv.owner.op, value, *rv.owner.inputs)


class DifferentiableOp(Op):
    """An Op that defines ``pullback``, which PyTensor 2 calls ``L_op``."""

    if not PYMC6:

        def L_op(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
            return self.pullback(inputs, outputs, cotangents)
