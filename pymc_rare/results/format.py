"""Opening a result, whichever release saved it."""

import numpy as np
import xarray as xr
from scipy import special

from pymc_rare import compat
from pymc_rare.arrays import Array

#: Raise this when a group changes meaning or loses a field, and migrate older results in ``read``.
FORMAT_VERSION = 1


def read(result: compat.Result, name: str) -> xr.Dataset:
    """Return a group of a result of ``sample_rare``."""
    if not (compat.has_group(result, "reliability") and compat.has_group(result, name)):
        raise TypeError(
            f"Expected the result of sample_rare, with its groups 'reliability' and {name!r}; got {type(result).__name__}"
            " without them. Open a saved result with az.from_netcdf."
        )
    version = result["reliability"].attrs.get("format_version")
    if version is None or version > FORMAT_VERSION:
        raise ValueError(
            f"This result has format version {version}, and this pymc_rare reads up to {FORMAT_VERSION}. Upgrade it."
        )
    return compat.group(result, name)


def disagreement(probability: Array, cov: Array, lineages: Array) -> bool:
    """Tell whether chains differ by more than their error bars allow, at a false alarm rate of 1 in 1,000."""
    known = (probability > 0) & np.isfinite(cov) & (cov > 0)
    if known.sum() < 2:
        return False
    x, precision = np.log(probability[known]), cov[known] ** -2.0
    statistic = precision @ (x - precision @ x / precision.sum()) ** 2 / (len(x) - 1)
    return bool(special.fdtrc(len(x) - 1, max(1.0, (lineages[known] - 1).sum()), statistic) < 1e-3)
