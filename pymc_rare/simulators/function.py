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

    def __call__(self, arguments: Sequence[Array]) -> Array:
        """Return a row of numbers per particle: the result, then whether it was boolean."""
        n = len(arguments[0])
        if self.batched:
            parts = [self._checked(self._on_batch(arguments), (n, *self.shape))]
        else:
            parts = [self._checked(self._on_row([a[i] for a in arguments]), self.shape) for i in range(n)]
        values = np.array(parts, dtype=float).reshape(n, -1)
        return np.column_stack([values, np.full(n, all(part.dtype == bool for part in parts))])

    def _on_row(self, row: Sequence[Any]) -> Any:
        try:
            # Copies, since the function may write to its arguments.
            return self.function(*(x.copy() for x in row))
        except Exception as error:
            error.add_note(f"The black box {self.name} raised this on the input {shown(row)}.")
            raise

    def _on_batch(self, arguments: Sequence[Array]) -> Any:
        try:
            return self.function(*(a.copy() for a in arguments))
        except Exception as error:
            while len(arguments[0]) > 1:
                half = len(arguments[0]) // 2
                halves = [[a[:half] for a in arguments], [a[half:] for a in arguments]]
                if (guilty := next(filter(self._raises, halves), None)) is None:
                    break
                arguments = guilty
            error.add_note(f"The black box {self.name} raised this on the batch {shown(arguments)}.")
            raise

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
