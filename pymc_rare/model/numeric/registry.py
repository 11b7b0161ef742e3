"""The table of batching rules.

Every tensor value has one extra leading axis, of length n if it differs between the n particles and of
length 1 if not. A rule takes a node and returns the function that maps such inputs to such outputs.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from pymc_rare.arrays import Array

Function = Callable[..., Any]
Rule = Callable[[Apply], Function | None]

_RULES: dict[str, Rule] = {}


class NeedsRows(Exception):
    """The rule cannot batch these inputs, so the node must run particle by particle."""


def rule(*names: str) -> Callable[[Rule], Rule]:
    """Register a rule for Op classes by name, since the classes move between PyTensor versions."""

    def register(function: Rule) -> Rule:
        _RULES.update(dict.fromkeys(names, function))
        return function

    return register


def find_rule(op: Op) -> Rule | None:
    """Return the rule for an Op, unless a user's subclass has changed what it computes."""
    for cls in type(op).__mro__:
        if cls.__module__.startswith(("pytensor.", "pymc.", "pymc_rare.")):
            if cls.__name__ in _RULES:
                return _RULES[cls.__name__]
        elif "perform" in vars(cls):
            return None
    return None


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
