"""What the settings objects of all methods share."""

import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np

from pymc_rare.methods.study import Study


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


@dataclass(frozen=True)
class Method(ABC):
    """The settings of a method."""

    _name: ClassVar[str]
    #: Whether ``step=`` applies, and whether the method can follow a smoothed score.
    _takes_step: ClassVar[bool] = True

    @property
    def _smooth(self) -> bool:
        return self._takes_step

    @abstractmethod
    def _study(self, **shared: Any) -> Study:
        """Make the method's study from the fields that all studies have."""

    def _values(self) -> dict[str, Any]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value.item() if isinstance(value, np.generic) else value for name, value in values.items()}
