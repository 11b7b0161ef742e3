"""Opening a result, whichever release saved it."""

import xarray as xr

from pymc_rare import compat

#: Raise this when a group changes meaning or loses a field, and migrate older results in ``read``.
FORMAT_VERSION = 1


def read(result: compat.Result, name: str) -> xr.Dataset:
    """Return a group of a result of ``sample_rare``."""
    if not (compat.has_group(result, "reliability") and compat.has_group(result, name)):
        raise TypeError(
            f"Expected the result of sample_rare, with its groups 'reliability' and {name!r}; "
            f"got {type(result).__name__} without them. Open a saved result with az.from_netcdf."
        )
    version = result["reliability"].attrs.get("format_version")
    if version is None or version > FORMAT_VERSION:
        raise ValueError(
            f"This result has format version {version}, and this pymc_rare reads up to {FORMAT_VERSION}. Upgrade it."
        )
    return compat.group(result, name)
