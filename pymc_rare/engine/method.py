"""What the settings objects of all methods share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np

from pymc_rare.engine.study import Study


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
