"""Check numbers that a user gave, with errors that say what is wanted."""

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np


def check_number(name: str, value: Any, valid: Callable[[float], bool], wanted: str, whole: bool = False) -> Any:
    """Return a number as a plain int or float, or raise an error that says what is wanted."""
    if isinstance(value, bool | np.bool_) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be {wanted}, not {value!r}.")
    if not (np.isfinite(float(value)) and valid(float(value))) or (whole and value != int(float(value))):
        raise ValueError(f"{name} must be {wanted}, not {value!r}.")
    return int(float(value)) if whole else float(value)


def check_count(name: str, value: Any, least: int) -> int:
    return check_number(name, value, lambda x: x >= least, f"a whole number of at least {least}", whole=True)


def check_fraction(name: str, value: Any) -> float:
    return check_number(name, value, lambda x: 0 < x < 1, "a number strictly between 0 and 1")


def check_positive(name: str, value: Any) -> float:
    return check_number(name, value, lambda x: x > 0, "a positive number")


def check_thresholds(name: str, value: Any) -> tuple[float, ...] | None:
    if value is None:
        return None
    wanted = "thresholds of the margin that fall towards 0, such as [3, 2, 1]"
    thresholds = tuple(check_number(name, x, lambda x: x >= 0, wanted) for x in np.ravel(value))
    if not thresholds or (np.diff(thresholds) >= 0).any():
        raise ValueError(f"{name} must be {wanted}, not {value!r}.")
    return thresholds
