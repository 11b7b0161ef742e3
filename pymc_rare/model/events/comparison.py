"""Read an event as one quantity against a fixed limit, so that its margin can be shown in the quantity's units."""

from dataclasses import dataclass

import numpy as np
from pytensor.graph.basic import Variable

from pymc_rare.model.events.margins import Margins
from pymc_rare.model.graph.basic import constant, is_constant, kind, substitute


@dataclass(frozen=True)
class Comparison:
    """The quantity is ``origin - margin`` if failure is above the limit, and otherwise ``origin + margin``."""

    name: str
    origin: float
    is_above: bool


def comparison(written: Variable, event: Variable) -> Comparison | None:
    """Describe a lowered event, if it compares a scalar with a constant. The name is from the event as written."""
    if kind(event) not in ("LT", "LE", "GT", "GE") or sum(map(is_constant, event.owner.inputs)) != 1:
        return None
    side = int(is_constant(event.owner.inputs[0]))
    quantity, is_above = event.owner.inputs[side], (kind(event) in ("GT", "GE")) != side
    # The origin is the limit, but for the step that makes a comparison of whole numbers strict.
    [at_zero] = substitute([Margins()(event)], {quantity: constant(0, quantity)})
    if not (is_constant(at_zero) and np.isfinite(at_zero.data)):
        return None
    name = written.owner.inputs[side].name if kind(written) == kind(event) else None
    return Comparison(name or "quantity", float(at_zero.data) * (1 if is_above else -1), is_above)
