"""The table of batching rules.

Every tensor value has one extra leading axis, of length n if it differs between the n particles and of
length 1 if not. A rule takes a node and returns the function that maps such inputs to such outputs.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from pymc_rare.arrays import Array
from pymc_rare.model.numeric.library import class_name

Function = Callable[..., Any]
Rule = Callable[[Apply], Function | None]

#: Some rows of a batch, and a node's outputs for them.
Group = tuple[Array, list[Any]]

RULES: dict[str, Rule] = {}


class NeedsRows(Exception):
    """The rule cannot batch these inputs, so the node must run particle by particle."""


class Ragged(Exception):
    """A result's shape differs between particles. ``groups`` has the rows and the outputs of each shape."""

    def __init__(self, groups: Sequence[Group]) -> None:
        super().__init__()
        self.groups = groups


def rule(*names: str) -> Callable[[Rule], Rule]:
    """Register a rule for some Op classes, by their names in ``library.py``."""

    def register(function: Rule) -> Rule:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register


def find_rule(op: Op) -> Rule | None:
    """Return the rule for an Op, unless a user's subclass has changed what it computes."""
    for cls in type(op).__mro__:
        if (name := class_name(cls)) in RULES:
            return RULES[name]
        if "perform" in vars(cls) and not cls.__module__.startswith(("pytensor.", "pymc.", "pymc_rare.")):
            return None
    return None


def particles(values: Sequence[Any]) -> int:
    """Return the length of the particle axis that these values have between them."""
    return max((len(value) for value in values if isinstance(value, np.ndarray)), default=1)


def selected(values: Sequence[Any], rows: Array) -> list[Any]:
    """Take some particles from each value that differs between them."""
    return [value[rows] if isinstance(value, np.ndarray) and len(value) > 1 else value for value in values]


def merged(groups: Sequence[Group]) -> list[Any]:
    """Put together the outputs for groups of rows, or raise ``Ragged`` if their shapes differ."""
    by_shape: dict[Any, list[Group]] = {}
    for rows, outputs in groups:
        key = tuple(x.shape[1:] if isinstance(x, np.ndarray) else id(x) for x in outputs)
        by_shape.setdefault(key, []).append((rows, outputs))
    found = []
    for parts in by_shape.values():
        order = np.argsort(rows := np.concatenate([own for own, _ in parts]))
        outputs = [
            np.concatenate([stretch(values[i], len(own)) for own, values in parts])[order]
            if isinstance(first, np.ndarray)
            else first
            for i, first in enumerate(parts[0][1])
        ]
        found.append((rows[order], outputs))
    if len(found) > 1:
        raise Ragged(found)
    return found[0][1]


def on_rows(rows: Array, compute: Callable[[], list[Any]]) -> list[Group]:
    """Return what a computation on these rows gives, as one group or as several."""
    try:
        return [(rows, compute())]
    except Ragged as ragged:
        return [(rows[own], outputs) for own, outputs in ragged.groups]


def shared(value: Any) -> Any:
    """Drop the particle axis of a value that must be the same for all particles."""
    if not isinstance(value, np.ndarray):
        return value
    if len(value) > 1 and (value != value[0]).any():
        raise NeedsRows
    return value[0]


def stretch(value: Array, n: int) -> Array:
    """View a value with a particle axis of length n."""
    return value if len(value) == n else np.broadcast_to(value, (n, *value.shape[1:]))


def pad(value: Array, ndim: int) -> Array:
    """Insert axes after the particle axis until there are ``ndim`` in all."""
    return value.reshape(len(value), *(1,) * (ndim - value.ndim), *value.shape[1:])


def shifted(axis: int) -> int:
    """Renumber an axis to skip the particle axis."""
    return axis + 1 if axis >= 0 else axis
