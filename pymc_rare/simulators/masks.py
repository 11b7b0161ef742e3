"""Read results that may have masked values, as netCDF gives them. ``np.array`` would drop the mask."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_rare.arrays import Array


def as_array(value: Any) -> Array:
    """Return a copy as an array, which is a masked one if anything in the value is masked, at any depth."""
    if value is np.ma.masked:
        return np.ma.masked_array(False, mask=True)  # As a boolean, it leaves the type of a list to the other items.
    if isinstance(value, Sequence) and not isinstance(value, str | bytes):
        if all(map(np.isscalar, value)):
            return np.array(value)
        items = [as_array(item) for item in value]
        return np.ma.stack(items) if any(map(np.ma.isMaskedArray, items)) else np.array(items)
    array = np.asanyarray(value)
    return np.ma.array(array, copy=True) if np.ma.is_masked(array) else np.array(array)


def with_nan(array: Array) -> Array:
    """Return a plain array that has NaN for each masked number."""
    return np.ma.filled(array.astype(float), np.nan) if np.ma.isMaskedArray(array) else array
