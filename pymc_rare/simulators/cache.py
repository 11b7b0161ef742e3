"""Answer rows from the cache of discrete inputs or from the store, and call the black box for the rest."""

import hashlib
from collections.abc import Sequence
from itertools import islice

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_rare.arrays import Array, side_by_side
from pymc_rare.faults import our_own
from pymc_rare.model.graph.basic import is_constant
from pymc_rare.model.numeric.program import ROW_RUNNER, Session
from pymc_rare.model.numeric.registry import stretch
from pymc_rare.simulators.function import UserFunction
from pymc_rare.simulators.meter import current_meter

#: The cache forgets its oldest half when it holds more results, or more numbers, than this.
CACHE_ENTRIES, CACHE_NUMBERS = 200_000, 4_000_000


def varies_discretely(variable: Variable) -> bool:
    """Tell whether a tensor varies only through whole numbers."""
    whole = [x for x in ancestors([variable]) if not getattr(x.type, "dtype", "int").startswith("float")]
    return all(x.owner is not None or is_constant(x) or x in whole for x in ancestors([variable], blockers=whole))


def _called(function: UserFunction, arguments: Sequence[Array], session: Session, lenient: bool) -> Array:
    if not function.is_own:
        current_meter().reserve(len(arguments[0]))
    session.calls += len(arguments[0])
    runner = ROW_RUNNER.get()
    return function(arguments, lenient) if runner is None else runner(function, arguments, lenient)


def _stored_or_called(function: UserFunction, arguments: Sequence[Array], session: Session, lenient: bool) -> Array:
    shapes = [a.shape[1:] for a in arguments]
    if (store := function.store_for(shapes)) is None:
        return _called(function, arguments, session, lenient)
    inputs = side_by_side(arguments, len(arguments[0]))
    _, first, original = np.unique(inputs, axis=0, return_index=True, return_inverse=True)
    with our_own():
        found = store.find(inputs[first])
    known = {row: x for row, x in zip(first, found, strict=True) if x and function.accepts(x)}
    values = np.empty((len(inputs), function.width(arguments) + 1))
    if known:
        values[list(known)] = [np.append(x.outputs, x.is_boolean or np.isnan(x.outputs).all()) for x in known.values()]
        current_meter().add(function.log_of(list(known.values()), shapes, calls=0))
    if len(fresh := np.setdiff1d(first, list(known))):
        values[fresh] = _called(function, [a[fresh] for a in arguments], session, lenient)
    return values[first[original.ravel()]]


def cached_rows(function: UserFunction, key: bytes | None, arguments: Sequence[Array], session: Session) -> Array:
    """Apply a function to rows, through the cache if it has a key there, and count the calls."""
    n = max(map(len, arguments))
    arguments = [stretch(a, n) for a in arguments]
    if session.is_dry and not function.is_own:
        return np.ones((n, function.width(arguments) + 1))
    if key is None:
        return _stored_or_called(function, arguments, session, session.lenient)
    raw = np.concatenate([np.ascontiguousarray(a).reshape(n, -1).view(np.uint8) for a in arguments], axis=1)
    keys = [hashlib.blake2b(row, digest_size=16, key=key).digest() for row in raw]
    cache = session.cache
    if fresh := {k: i for i, k in enumerate(keys) if k not in cache}:
        answers = _stored_or_called(function, [a[list(fresh.values())] for a in arguments], session, False)
        cache.update(zip(fresh, answers, strict=True))
    values = np.array([cache[k] for k in keys])
    if len(cache) > min(CACHE_ENTRIES, CACHE_NUMBERS // values.shape[1]):
        for old in list(islice(cache, len(cache) // 2)):
            del cache[old]
    return values
