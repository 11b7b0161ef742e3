"""Datasets with a model's dims and coordinates."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pymc.backends.arviz import coords_and_dims_for_inferencedata
from xarray.indexes import PandasIndex

from pymc_rare.arrays import Array


def dataset(
    variables: Mapping[str, Any], coords: Mapping[str, Any], attrs: Mapping[str, Any] | None = None
) -> xr.Dataset:
    """Make a dataset with ready-made indexes, which spares xarray the alignment that would cost more than sampling."""
    indexes, labels = {}, {}
    for dim, values in coords.items():
        values = np.asarray(values)
        indexes[dim] = PandasIndex(pd.Index(values), dim, coord_dtype=values.dtype)
        labels.update(indexes[dim].create_variables())
    ready = {
        name: v if isinstance(v, xr.Variable) else xr.Variable(v[0], np.asarray(v[1])) for name, v in variables.items()
    }
    return xr.Dataset(ready, xr.Coordinates(labels, indexes), attrs)


class Labeller:
    def __init__(self, model: pm.Model) -> None:
        self.coords, self.dims = coords_and_dims_for_inferencedata(model)

    def __call__(self, values: Mapping[str, Array], leading: Mapping[str, Any], trailing: str = "") -> xr.Dataset:
        """Label arrays that have extra leading axes, and perhaps one of their own at the end."""
        variables, coords = {}, dict(leading)
        for name, value in values.items():
            value = np.asarray(value) if leading or trailing else np.atleast_1d(value)
            given, ndim = self.dims.get(name, ()), value.ndim - len(leading) - bool(trailing)
            dims = [(given[i] if i < len(given) else None) or f"{name}_dim_{i}" for i in range(ndim)]
            # After pm.set_data, data that were not replaced no longer have the length of their dim.
            for i, length in enumerate(value.shape[len(leading) :][:ndim]):
                if len(self.coords.get(dims[i], coords.get(dims[i], range(length)))) != length:
                    dims[i] = f"{name}_dim_{i}"
            dims += [f"{name}_{trailing}"] if trailing else []
            for dim, length in zip(dims, value.shape[len(leading) :], strict=True):
                labels = self.coords.get(dim)
                coords[dim] = np.arange(length) if labels is None else plain_labels(labels)
            variables[name] = xr.Variable((*leading, *dims), value)
        return dataset(variables, coords)


def plain_labels(labels: Any) -> Array:
    """Return labels of a type that netCDF can save: numbers, dates, durations or text.

    Times in a zone become UTC, and periods their starts. Other objects, such as a graph's edges, become text.
    """
    index = pd.Index(list(labels), tupleize_cols=False)
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if index.inferred_type in ("date", "datetime", "datetime64"):
        return pd.to_datetime(index, utc=True).tz_localize(None).to_numpy()
    if index.inferred_type in ("timedelta", "timedelta64"):
        return pd.to_timedelta(index).to_numpy()
    if not isinstance(index[0] if len(index) else 0, tuple | np.ndarray) and np.asarray(labels).dtype != object:
        return np.asarray(labels)
    return np.array([str(tuple(np.ravel(x).tolist())) if np.ndim(x) else str(x) for x in labels])
