"""The names and shapes of a function's arguments or results, and their place in a flat row of numbers."""

from collections.abc import Sequence

import numpy as np

from pymc_rare.arrays import Array

#: A name and a shape for each argument, or for each result.
Layout = tuple[tuple[str, tuple[int, ...]], ...]


def slices(layout: Layout) -> dict[str, slice]:
    """Return where each name is in a row."""
    ends = np.cumsum([0, *(np.prod(shape, dtype=int) for _, shape in layout)]).tolist()
    return {name: slice(start, end) for (name, _), start, end in zip(layout, ends, ends[1:], strict=False)}


def width(layout: Layout) -> int:
    return sum(int(np.prod(shape)) for _, shape in layout)


def labels(layout: Layout) -> list[str]:
    """Return a name for each number of a row, such as ``load`` and ``x[0, 1]``."""
    return [f"{name}{list(index) if shape else ''}" for name, shape in layout for index in np.ndindex(shape)]


def described(layout: Layout) -> str:
    return ", ".join(f"{name} of shape {shape}" for name, shape in layout)


def shown(values: Sequence[Array]) -> str:
    """Write one call's arguments with all their digits."""
    return "(" + ", ".join(np.array2string(np.asarray(v), threshold=200, floatmode="unique") for v in values) + ")"
