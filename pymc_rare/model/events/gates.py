"""Continuous scores of discrete events.

A component that fails with probability p does so when its latent normal z has Φ(z) <= p. Its score is

    1 - log Φ(z) / log p,

which is at most 1 - s with probability pˢ. So cut sets of equal probability stay equally common at every level,
whatever their size. This scale is the project's own. Paredes et al. (2022, section 4.3) use the distance of z from
Φ⁻¹(p), under which likely pairs of failures crowd out a rare single one.

For a weighted sum of components, such as k-out-of-n, the components switch in rising order of score. The sum's score is
that of the component that takes it past its limit, as in their eq. 13.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import islice

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from scipy import special

from pymc_rare.arrays import TINY, Array
from pymc_rare.model.distributions.transport import latent
from pymc_rare.model.events.margins import move, moved
from pymc_rare.model.graph.basic import is_constant, kind, shape_of, size, substitute
from pymc_rare.model.graph.ops import Batched, Elementwise
from pymc_rare.model.numeric.library import op_name
from pymc_rare.model.numeric.program import Program

_Z = np.linspace(-40.0, 8.0, 48 * 32 + 1)
_SURPRISAL = -special.log_ndtr(_Z)
_RISE = np.diff(_SURPRISAL, append=_SURPRISAL[-1])
#: Weighted sums over more components than this are left unsmoothed: finding the weights is quadratic.
MOST_TERMS = 25_000


def _surprisal(z: Array) -> Array:
    """Return -log Φ(z), interpolated in a table: a score only has to fall in the right order."""
    position = (np.clip(z, _Z[0], _Z[-1]) - _Z[0]) * 32
    index = position.astype(np.intp)
    return _SURPRISAL.take(index, mode="clip") + _RISE.take(index, mode="clip") * (position - index)


def _latent_score(below: bool, u: Array, step: Array) -> Array:
    """Return 1 - log Φ(z) / log p for the event ``u <= step`` if ``below``, and otherwise for ``u > step``."""
    z, edge = (u, step) if below else (-u, -step)
    score = 1 - _surprisal(z) / _surprisal(edge)
    inside = (u <= step) == below
    score = np.where(inside, np.minimum(score, 0), np.maximum(score, TINY))
    return np.where(np.isinf(step), -edge, score) if np.isinf(step).any() else score


def side_score(u: Variable, step: Variable, below: bool) -> Variable:
    """Return the score of the event that a latent normal is at most a step, or above it."""
    return Elementwise(partial(_latent_score, below), u.type.shape)(u, pt.atleast_Nd(step, n=u.ndim))


def _within(state: int, u: Array, steps: Array) -> Array:
    sides = [_latent_score(False, u, steps[..., state - 1])] if state else []
    if state < steps.shape[-1]:
        sides.append(_latent_score(True, u, steps[..., state]))
    return reduce(np.maximum, sides) if sides else np.full(u.shape, -np.inf)


def state_score(draw: Variable, state: int) -> Variable:
    """Return the score of the event that a draw from a table is in a state."""
    u, steps = draw.owner.inputs
    return Batched(partial(_within, state), u.type.shape)(u, steps)


def _union(lengths: Sequence[int], shape: tuple[int, ...], *scores: Array) -> Array:
    """Take the least of the terms' greatest scores. NaN is undecided, as in ``margins``."""
    least, spoiled, parts = np.full((1, *shape), np.inf), np.zeros((), bool), iter(scores)
    for length in lengths:
        term = [x.reshape(len(x), *(1,) * len(shape)) if x[0].size == 1 else x for x in islice(parts, length)]
        greatest = reduce(np.maximum, term)
        if (undecided := np.isnan(greatest)).any():
            spoiled = spoiled | undecided & ~(reduce(np.fmax, term) > 0)
        least = np.fmin(least, greatest)
    return np.where(spoiled & (least > 0), np.nan, least)


def union_score(terms: Sequence[Sequence[Variable]], shape: tuple[int, ...]) -> Variable:
    """Return the score of "or" over terms, each an "and" of scores that have this shape or one element."""
    if not terms:
        return pt.as_tensor(np.full(shape, np.inf))
    return Batched(partial(_union, list(map(len, terms)), shape), shape)(*(x for term in terms for x in term))


def _linear_atoms(gap: Variable, is_binary: Callable[[Variable], bool]) -> set[Variable] | None:
    """Return the binary tensors of which a variable is an affine function with constant weights."""
    atoms, waiting, seen = set(), [gap], set()
    while waiting:
        if (x := waiting.pop()) in seen or is_constant(x):
            continue
        seen.add(x)
        if is_binary(x) and size(x) is not None:
            atoms.add(x)
        elif not is_binary(x) and _is_affine(x, is_binary):
            waiting += x.owner.inputs
        else:
            return None
    return atoms


def _is_affine(variable: Variable, is_binary: Callable[[Variable], bool]) -> bool:
    """Tell whether a variable is an affine function of its inputs that are not constant."""
    if variable.owner is None:
        return False
    name, inputs = kind(variable), variable.owner.inputs
    varying = [x for x in inputs if not is_constant(x)]
    if name == "Blockwise":
        name = op_name(variable.owner.op.core_op)
    return bool(
        name in ("Add", "Sub", "Neg", "Sum")
        or (name == "Cast" and variable.type.dtype in ("float64", inputs[0].type.dtype))
        or (name == "Cast" and not inputs[0].type.dtype.startswith("float"))
        or (name in ("Mul", "Dot") and len(varying) == 1)
        or (name == "TrueDiv" and is_constant(inputs[1]))
        or (name == "Switch" and varying == inputs[:1] and is_binary(inputs[0]))
        or (moved(variable) and all(x in moved(variable) for x in varying))
    )


def _weighted_gate(weights: Array, members: Array, need: Array, scores: Array) -> Array:
    """Switch components in rising order of score, and return the score at which their weights sum to ``need``."""
    ordered = scores[:, members]
    order = np.argsort(ordered, axis=-1)
    total = np.cumsum(np.take_along_axis(weights[None], order, axis=-1), axis=-1)
    count = (total < need[:, None]).sum(axis=-1, keepdims=True)
    last = np.take_along_axis(order, np.minimum(count, order.shape[-1] - 1), axis=-1)
    score = np.where(count == order.shape[-1], np.inf, np.take_along_axis(ordered, last, axis=-1))[..., 0]
    return np.where(np.isnan(ordered).any(axis=-1), np.nan, np.where(need <= 0, -np.inf, score))


def sum_score(
    gap: Variable,
    strict: bool,
    score: Callable[[Variable, bool], Variable],
    is_binary: Callable[[Variable], bool],
) -> Variable | None:
    """Return the score of ``gap <= 0`` if the gap is a weighted sum of binary tensors: k-out-of-n and its kin."""
    found = _linear_atoms(gap, is_binary)
    if not found:
        return None
    atoms = [x for x in ancestors([gap]) if x in found]
    sizes = [size(atom) or 0 for atom in atoms]
    count, rows = sum(sizes), int(np.prod(shape_of(gap)))
    if count > MOST_TERMS or count * rows > 10**7:
        return None
    flat = pt.tensor(dtype="int8", shape=(count,))
    ends = np.cumsum([0, *sizes])
    pieces = {
        x: flat[a:b].reshape(x.type.shape).astype(x.dtype) for x, a, b in zip(atoms, ends, ends[1:], strict=False)
    }
    program = Program([flat], substitute([gap], pieces))
    blocks = [np.eye(min(512, count + 1 - i), count, i - 1, dtype="int8") for i in range(0, count + 1, 512)]
    values = np.concatenate([program([block], len(block))[0].reshape(len(block), rows) for block in blocks])
    weights = (values[1:] - values[0]).T
    # Each component starts in the state that keeps the gap widest, and narrows it by its weight.
    need = values[0] + np.maximum(weights, 0).sum(axis=1)
    need += (1 if strict else -1) * 1e-11 * (np.abs(weights).sum(axis=1) + np.abs(values[0]))
    states = [state for state in (True, False) if ((weights < 0) if state else (weights > 0)).any()]
    if not states:
        return None
    gains = np.concatenate([np.maximum(-weights if state else weights, 0) for state in states], axis=1)
    members = np.argsort(gains == 0, axis=1, kind="stable")[:, : (gains > 0).sum(axis=1).max()]
    gate = Batched(partial(_weighted_gate, np.take_along_axis(gains, members, axis=1), members, need), (rows,))
    scores = [pt.broadcast_to(score(x, state), x.type.shape).ravel() for state in states for x in atoms]
    return gate(pt.concatenate(scores)).reshape(shape_of(gap))


def count_score(variable: Variable, limit: Variable, below: bool) -> Variable | None:
    """Return the score of ``variable <= limit``, or of its negation, if the variable is a discrete draw."""
    if kind(variable) == "Cast" and variable.type.dtype == "float64":
        return count_score(variable.owner.inputs[0], limit, below)
    if (parts := moved(variable)) and size(limit) == 1:
        scores = [count_score(part, pt.as_tensor(limit.data.ravel()[0]), below) for part in parts]
        return None if None in scores else move(variable, scores)
    if kind(variable) != "Transport" or variable.owner.op.law.step is None:
        return None
    u, *parameters = variable.owner.inputs
    if limit.ndim > u.ndim or np.broadcast_shapes(limit.type.shape, u.type.shape) != u.type.shape:
        return None
    return side_score(u, latent(variable.owner.op.law, limit, parameters, u.ndim), below)
