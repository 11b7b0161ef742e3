"""What the plots share."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_rare.arrays import Array
from pymc_rare.results.importance import importance

#: The colours of the model before failure, and of failure.
BEFORE, AFTER = "0.65", "C3"


def as_plain_text(label: Any) -> str:
    """Keep Matplotlib from reading a user's label as mathematics, or hiding it from a legend."""
    from matplotlib import rcParams

    text = str(label)
    if rcParams["text.parse_math"]:
        text = text.replace("$", r"\$")
    return f"\u200b{text}" if text.startswith("_") else text


def along_axis(coordinate: xr.DataArray) -> Array:
    """Return a coordinate's values for plotting. Those that are text become the labels of ticks, and must stay text."""
    if all(isinstance(value, str) for value in coordinate.values):
        return np.array([as_plain_text(value) for value in coordinate.values])
    return coordinate.values


def axes_for(ax: Any, count: int = 1, size: tuple[float, float] = (6, 3.8), columns: int = 1) -> list[Any]:
    if ax is None:
        import matplotlib.pyplot as plt

        figure = plt.figure(figsize=size, layout="constrained")
        return [figure.add_subplot(-(-count // columns), columns, i + 1) for i in range(count)]
    axes = list(np.ravel(ax))
    if len(axes) < count:
        raise ValueError(f"This plot needs {count} axes, and ax has {len(axes)}.")
    return axes[:count]


def importance_table(source: Any) -> xr.Dataset:
    return source if isinstance(source, xr.Dataset) else importance(source)


def checked_measure(table: xr.Dataset, measure: str | None) -> str:
    options = [str(name) for name, x in table.items() if x.ndim == 1 and f"{name}_se" in table and x.size]
    if not options or measure not in (None, *options):
        raise ValueError(f"measure must be one of {options}, not {measure!r}.")
    return measure or options[0]
