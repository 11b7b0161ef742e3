"""The standard normals that lowering allocates, and what a rule for one Op may ask of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from pytensor.graph.basic import Variable


@dataclass(frozen=True)
class Block:
    """Standard normals that feed one primitive draw."""

    normals: Variable
    owner: str  #: The model variable that they belong to, or "" for a draw that the model does not name.


class RandomShape(NotImplementedError):
    """The shape of a draw is not fixed by the model's constants."""


class Translator(Protocol):
    """The part of a ``Lowering`` that translating an inner graph needs."""

    blocks: list[Block]

    def lower(self, outputs: Sequence[Variable], memo: dict[Variable, Variable]) -> list[Variable]: ...

    def normals(self, shape: tuple[int, ...]) -> Variable: ...
