"""Call a user's function on many rows, check what it returns, and name the input that it raises on."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pymc_rare.arrays import Array


class UserFunction:
    """A user's function, applied to many rows."""

    def __init__(self, function: Callable[..., Any], batched: bool, shape: tuple[int, ...]) -> None:
        self.function, self.batched, self.shape = function, batched, shape
        self.name = getattr(function, "__name__", type(function).__name__)
        self.is_own = str(getattr(getattr(function, "func", function), "__module__", "")).startswith("pymc_rare.")

    def __call__(self, arguments: Sequence[Array], lenient: bool = False) -> Array:
        """Return a row of numbers per particle: the result, then whether it was boolean.

        If ``lenient``, a row or a batch on which the function raises gives NaN.
        """
        n, parts = len(arguments[0]), []
        shape = (n, *self.shape) if self.batched else self.shape
        for given in [arguments] if self.batched else zip(*arguments, strict=True):
            try:
                result = self.function(*(x.copy() for x in given))  # Copies, since it may write to its arguments.
            except Exception as error:
                if not lenient:
                    error.add_note(f"The black box {self.name} raised this on {self._blamed(given)}.")
                    raise
                result = np.full(shape, np.nan)
            parts.append(self._checked(result, shape))
        values = np.array(parts, dtype=float).reshape(n, -1)
        is_boolean = all(part.dtype == bool or np.isnan(part).all() for part in parts)
        return np.column_stack([values, np.full(n, is_boolean)])

    def _blamed(self, arguments: Sequence[Array]) -> str:
        """Name the input that the function raised on. A batch is narrowed down by bisection."""
        while self.batched and len(arguments[0]) > 1:
            half = len(arguments[0]) // 2
            halves = [[a[:half] for a in arguments], [a[half:] for a in arguments]]
            if (guilty := next(filter(self._raises, halves), None)) is None:
                break
            arguments = guilty
        return f"the {'batch' if self.batched else 'input'} {shown(arguments)}"

    def _raises(self, arguments: Sequence[Array]) -> bool:
        try:
            self.function(*(a.copy() for a in arguments))
        except Exception:
            return True
        return False

    def _checked(self, result: Any, shape: tuple[int, ...]) -> Array:
        value = np.array(result)  # A copy, since the function may use its array again.
        if value.dtype.kind not in "biuf":
            raise TypeError(f"The black box {self.name} returned {result!r}. It must return real numbers.")
        if value.shape != shape and value.squeeze().shape != np.empty(shape).squeeze().shape:
            raise ValueError(
                f"The black box {self.name} returned shape {value.shape}, not {shape}. Declare the shape of one "
                "particle's result with shape=; with batched=True, return one result per row of the arguments."
            )
        return value.reshape(shape)


def shown(values: Sequence[Any]) -> str:
    return "(" + ", ".join(np.array2string(np.asarray(v), threshold=200, floatmode="unique") for v in values) + ")"
