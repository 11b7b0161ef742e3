"""Read the logic of an event from its graph, and turn it into a margin.

A comparison becomes a difference, "or" a minimum and "and" a maximum. Negations are pushed down to the
comparisons, which keeps strict and non-strict ones apart. NaN means "undecided": it makes a result NaN only
if no other operand settles it, so ``pt.isnan(g) | (g <= 0)`` has a margin everywhere.
"""

from collections.abc import Sequence
from functools import cache, reduce

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort

from pymc_rare.arrays import TINY
from pymc_rare.model.graph.basic import is_constant, kind, shape_of, size
from pymc_rare.model.graph.ops import Logical

COMPARISONS = ("LT", "LE", "GT", "GE", "EQ", "NEQ")
_BITWISE = ("AND", "OR", "XOR", "Invert")
_CONJUNCTIONS, _DISJUNCTIONS = ("AND", "Mul", "Minimum"), ("OR", "Maximum")
_FOR_ALL, _FOR_ANY = ("All", "Prod", "Min"), ("Any", "Max")
#: Operations that only rearrange their first input.
_REARRANGING = (
    *("DimShuffle", "Reshape", "Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "Alloc"),
    *("SpecifyShape", "ExtractDiag", "Repeat", "JoinDims", "SplitDims"),
)

#: How a finding about numbers that are all 0 or 1 ends, whether the graph or the calls showed that.
READ_AS_MARGIN = (
    "read as a margin: failure where it is 0. If you meant 1, the estimate is the probability of no failure. Say "
    "which, by passing pt.eq(event, 0) or pt.eq(event, 1)."
)


def moved(variable: Variable) -> list[Variable]:
    """Return the inputs whose elements an operation only rearranges; none if it does more."""
    name = kind(variable)
    if name in _REARRANGING:
        return variable.owner.inputs[:1]
    if name == "MakeVector" or name == "Join" and hasattr(variable.owner.op, "axis"):
        return variable.owner.inputs
    return variable.owner.inputs[1:] if name == "Join" else []


def move(variable: Variable, parts: Sequence[Variable]) -> Variable:
    """Rearrange other tensors as this variable's operation rearranges its own."""
    if kind(variable) == "MakeVector":
        return pt.stack(list(parts))
    old, inputs = moved(variable), list(variable.owner.inputs)
    start = len(inputs) - len(old) if kind(variable) == "Join" else 0
    inputs[start : start + len(old)] = parts
    return variable.owner.op(*inputs)


def _is_one(variable: Variable) -> bool:
    return is_constant(variable) and bool((variable.data == 1).all())


def _noisy_or(variable: Variable) -> list[Variable]:
    """Return a and b if a variable is a + b - a * b."""
    if kind(variable) == "Sub" and [kind(x) for x in variable.owner.inputs] == ["Add", "Mul"]:
        added, multiplied = (x.owner.inputs for x in variable.owner.inputs)
        if len(added) == 2 == len(multiplied) and set(added) == set(multiplied):
            return added
    return []


def is_bernoulli(variable: Variable) -> bool:
    """Tell whether a variable is a draw with the states 0 and 1."""
    is_table = kind(variable) == "Transport" and variable.owner.op.law.is_table
    return is_table and variable.owner.inputs[1].type.shape[-1] == 1


def is_binary(variable: Variable, known: dict[Variable, bool]) -> bool:
    """Tell whether the graph shows that a tensor holds only 0 and 1."""
    if variable not in known:
        name = kind(variable)
        inputs = variable.owner.inputs if variable.owner else []
        if variable.type.dtype == "bool" or is_bernoulli(variable):
            known[variable] = True
        elif is_constant(variable):
            known[variable] = bool(np.isin(variable.data, (0, 1)).all())
        else:
            if name in (*_CONJUNCTIONS, *_DISJUNCTIONS, *_FOR_ALL, *_FOR_ANY, "XOR", "Cast"):
                parts = inputs
            elif name == "Switch" or name == "Sub" and _is_one(inputs[0]):
                parts = inputs[1:]
            else:
                parts = moved(variable) or _noisy_or(variable) or _under_minimum(variable)
            known[variable] = bool(parts) and all(is_binary(part, known) for part in parts)
    return known[variable]


def _under_minimum(variable: Variable) -> list[Variable]:
    """Return x if a variable is min(x), which PyTensor writes as -max(-x)."""
    if kind(variable) == "Neg" and kind(inner := variable.owner.inputs[0]) == "Max":
        return inner.owner.inputs[0].owner.inputs if kind(inner.owner.inputs[0]) == "Neg" else []
    return []


def as_logic(variable: Variable) -> Variable | None:
    """Read ``&``, ``|``, ``^`` and ``~`` on 0/1 integers as logic. None if the tensor is something else."""

    @cache
    def convert(x: Variable) -> Variable:
        if x.type.dtype != "bool" and kind(x) in (*_BITWISE, "DimShuffle"):
            return x.owner.op(*map(convert, x.owner.inputs))
        if not is_binary(x, {}):
            raise TypeError("The event applies &, | or ~ to integers that are not 0 or 1. Compare them first.")
        return x.astype("bool")

    return convert(variable) if kind(variable) in _BITWISE else None


def check_negations(event: Variable) -> None:
    """Refuse ``~`` on 0/1 integers where it is no logic. It gives -1 and -2, which both count as true."""
    known: dict[Variable, bool] = {}
    negative: dict[Variable, bool] = {}  #: Results of bitwise logic on 0/1 integers, and whether they are below 0.
    for node in toposort([event]):
        out = node.outputs[0]
        if kind(out) in _BITWISE and out.type.dtype != "bool":
            if all(x in negative or is_binary(x, known) for x in node.inputs):
                signs = [negative.get(x, False) for x in node.inputs]
                rules = {"AND": all(signs), "OR": any(signs), "XOR": sum(signs) == 1, "Invert": not signs[0]}
                negative[out] = rules[kind(out)]
        elif (parts := moved(out)) and all(x in negative for x in parts):
            negative[out] = any(negative[x] for x in parts)
        elif any(negative.get(x) for x in node.inputs):
            raise TypeError(
                "The model applies ~ to integers that are 0 or 1, such as a Bernoulli variable. That gives -1 or -2, "
                "which are both true. Write 1 - x or pt.eq(x, 0)."
            )


def real(variable: Variable) -> Variable:
    """Cast to float64."""
    return variable.astype("float64")


def _undecided(least: Variable, spoiled: Variable) -> Variable:
    """Finish an "or": NaN where some part is NaN and no other part holds."""
    return pt.where(spoiled & (least > 0), np.nan, least)


def _least(parts: Sequence[Variable]) -> Variable:
    least = reduce(pt.minimum, (pt.where(pt.isnan(part), np.inf, part) for part in parts))
    return _undecided(least, reduce(pt.or_, map(pt.isnan, parts)))


def _unguided(greatest: Variable, spoiled: Variable) -> Variable:
    """Finish an "and". Where some part is NaN, give inf if another part is safe, and otherwise NaN."""
    return pt.where(spoiled, pt.where(greatest <= 0, np.nan, np.inf), greatest)


def _greatest(parts: Sequence[Variable]) -> Variable:
    greatest = reduce(pt.maximum, (pt.where(pt.isnan(part), -np.inf, part) for part in parts))
    return _unguided(greatest, reduce(pt.or_, map(pt.isnan, parts)))


def _padded(x: Variable, value: float, axis: Sequence[int] | None) -> Variable:
    """Append a value along each of these axes that may be empty, where a minimum or maximum would have none."""
    for i in range(x.ndim) if axis is None else axis:
        if not x.type.shape[i]:
            x = pt.concatenate([x, pt.full_like(x.sum(axis=i, keepdims=True), value)], axis=i)
    return x


class Margins:
    """Gives each binary tensor a real one that is at most zero exactly where it has the wanted value."""

    def __init__(self) -> None:
        self._done: dict[tuple[Variable, bool], Variable] = {}
        self._binary: dict[Variable, bool] = {}
        self.has_alternatives = False

    def __call__(self, variable: Variable, want: bool = True) -> Variable:
        if (variable, want) not in self._done:
            self._done[variable, want] = self._read(variable, want)
        return self._done[variable, want]

    def is_binary(self, variable: Variable) -> bool:
        return is_binary(variable, self._binary)

    def any_of(self, parts: Sequence[Variable]) -> Variable:
        self.has_alternatives |= len(parts) > 1
        return _least(parts) if len(parts) > 1 else parts[0]

    def all_of(self, parts: Sequence[Variable]) -> Variable:
        return _greatest(parts) if len(parts) > 1 else parts[0]

    def any_along(self, x: Variable, axis: Sequence[int] | None) -> Variable:
        self.has_alternatives |= size(x) != 1
        return _undecided(_padded(pt.where(pt.isnan(x), np.inf, x), np.inf, axis).min(axis), pt.isnan(x).any(axis))

    def all_along(self, x: Variable, axis: Sequence[int] | None) -> Variable:
        return _unguided(_padded(pt.where(pt.isnan(x), -np.inf, x), -np.inf, axis).max(axis), pt.isnan(x).any(axis))

    def choice(self, condition: Variable, if_true: Variable, if_false: Variable) -> Variable:
        """Combine two margins of which a binary condition picks one."""
        options = []
        for state, margin in ((True, if_true), (False, if_false)):
            if not (is_constant(margin) and (margin.data > 0).all()):  # One that cannot hold is no alternative.
                options.append(self.all_of([self(condition, state), margin]))
        shape = np.broadcast_shapes(*map(shape_of, (condition, if_true, if_false)))
        return pt.broadcast_to(self.any_of(options) if options else np.inf, shape)

    def _read(self, variable: Variable, want: bool) -> Variable:
        if is_constant(variable):
            return pt.as_tensor(np.where((variable.data != 0) == want, -np.inf, np.inf))
        name, inputs = kind(variable), variable.owner.inputs if variable.owner else []
        if name in COMPARISONS:
            return self.comparison(variable, want)
        if name == "Cast" and not self.is_binary(inputs[0]):
            return self(pt.neq(inputs[0], 0), want)
        if name == "Switch" and self.is_binary(inputs[0]) and all(map(self.is_binary, inputs[1:])):
            return self.choice(inputs[0], self(inputs[1], want), self(inputs[2], want))
        if parts := moved(variable):
            return move(variable, [self(part, want) for part in parts])
        if parts := _noisy_or(variable):
            name, inputs = "OR", parts
        if parts := _under_minimum(variable):
            return (self.all_along if want else self.any_along)(self(parts[0], want), inputs[0].owner.op.axis)
        if not inputs or isinstance(variable.owner.op, Logical) or not all(map(self.is_binary, inputs)):
            return self.leaf(variable, want)
        if name in ("Cast", "Invert", "Sub"):
            return self(inputs[-1], want == (name == "Cast"))
        if name == "XOR":
            return self.choice(inputs[0], self(inputs[1], not want), self(inputs[1], want))
        if name in _CONJUNCTIONS + _DISJUNCTIONS:
            return (self.all_of if (name in _CONJUNCTIONS) == want else self.any_of)([self(x, want) for x in inputs])
        if name in _FOR_ALL + _FOR_ANY:
            along = self.all_along if (name in _FOR_ALL) == want else self.any_along
            return along(self(inputs[0], want), variable.owner.op.axis)
        return self.leaf(variable, want)

    def leaf(self, variable: Variable, want: bool) -> Variable:
        """Return the margin of a binary tensor whose graph has no more logic to read."""
        return 1.0 - real(variable) if want else real(variable)

    def comparison(self, variable: Variable, want: bool) -> Variable:
        gap, strict = gap_of(variable, want)
        return with_strictness(gap, strict, variable)


def gap_of(comparison: Variable, want: bool) -> tuple[Variable, bool]:
    """Return the difference that is at most zero where a comparison has the wanted value, or below if strict."""
    name, (left, right) = kind(comparison), comparison.owner.inputs
    if name in ("EQ", "NEQ"):
        distance = pt.abs(real(left) - real(right))
        return (distance, False) if (name == "EQ") == want else (-distance, True)
    if (name in ("GT", "GE")) == want:
        left, right = right, left
    if is_constant(right) and not right.data.any() and set(right.type.shape) <= {1}:
        return real(left), (name in ("LT", "GT")) == want
    gap = real(left) - real(right)
    if any(is_constant(x) and np.isinf(x.data).any() for x in (left, right)):
        gap = pt.where(pt.eq(left, right), 0.0, gap)
    return gap, (name in ("LT", "GT")) == want


def with_strictness(gap: Variable, strict: bool, comparison: Variable) -> Variable:
    """Make a gap of exactly zero count as safe if the comparison is strict. Two like infinities have that gap."""
    sides = comparison.owner.inputs
    if all(x.type.dtype.startswith("float") and not is_constant(x) for x in sides):
        gap = pt.where(pt.isnan(gap) & pt.eq(*sides), 0.0, gap)
    if not strict:
        return gap
    if all(not x.type.dtype.startswith("float") for x in sides):
        return gap + 1.0
    return gap + pt.where(pt.eq(gap, 0), np.float64(TINY), 0.0)


def _verdicts(event: Variable) -> list[Variable] | None:
    """If a tensor joins black boxes as "and" and "or" would, return for each whether it gave booleans."""
    flags, waiting, seen = [], [event], {event}
    while waiting:
        name = kind(x := waiting.pop())
        if name == "BlackBox":
            flags.append(x.owner.outputs[1])
        elif not is_binary(x, {}):
            joins = name in (*_CONJUNCTIONS, *_DISJUNCTIONS, *_FOR_ALL, *_FOR_ANY, "Add", "Cast")
            if not (parts := x.owner.inputs if joins else moved(x) or _noisy_or(x) or _under_minimum(x)):
                return None
            waiting += [part for part in dict.fromkeys(parts) if part not in seen]
            seen.update(parts)
    return flags


def is_uncompared(event: Variable) -> bool:
    """Tell whether an event is the result of black boxes as it stands, so that its type decides what failure is."""
    return event.type.dtype != "bool" and bool(_verdicts(event))


def as_margin(x: Variable) -> Variable:
    """Undo the choice that ``as_failure`` makes for black boxes, taking them to return margins and not booleans."""
    flag = x.owner.inputs[0] if kind(x) == "Switch" else x
    while flag is not x and kind(flag) in ("AND", "DimShuffle"):
        flag = flag.owner.inputs[0]
    return x.owner.inputs[2] if flag is not x and kind(flag) == "BlackBox" and flag.index == 1 else x


def as_failure(event: Variable) -> tuple[Variable, list[str]]:
    """Return a user's event as booleans or as margins, with a note if it could have been meant another way."""
    if event.type.dtype == "bool":
        return event, []
    if (logic := as_logic(event)) is not None:
        return logic, []
    if parts := moved(event):  # Such as a stack of yes-or-no simulators.
        read = [as_failure(part)[0] for part in parts]
        if any(new is not old for new, old in zip(read, parts, strict=True)):
            return move(event, [1.0 - real(x) if x.type.dtype == "bool" else real(x) for x in read]), []
    if flags := _verdicts(event):  # Only its first call shows whether a function returns booleans.
        return pt.where(reduce(pt.and_, flags), 1 - pt.minimum(event, 1), event), []
    note = f"The event holds only 0 and 1 but is not boolean, so it was {READ_AS_MARGIN}"
    return event, [note] if is_binary(event, {}) else []
