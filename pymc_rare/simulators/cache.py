"""Count the calls of a black box, and remember its results for discrete inputs."""

import hashlib
from collections.abc import Sequence
from functools import partial
from itertools import islice

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_rare.arrays import Array
from pymc_rare.model.graph.basic import is_constant
from pymc_rare.model.numeric.program import ROW_RUNNER, Session
from pymc_rare.model.numeric.registry import stretch
from pymc_rare.simulators.function import UserFunction

#: The cache forgets its oldest half when it holds more results, or more numbers, than this.
CACHE_ENTRIES, CACHE_NUMBERS = 200_000, 4_000_000


def varies_discretely(variable: Variable) -> bool:
    """Tell whether a tensor varies only through whole numbers."""
    whole = [x for x in ancestors([variable]) if not getattr(x.type, "dtype", "int").startswith("float")]
    return all(x.owner is not None or is_constant(x) or x in whole for x in ancestors([variable], blockers=whole))


def cached_rows(function: UserFunction, key: bytes | None, arguments: Sequence[Array], session: Session) -> Array:
    """Apply a function to rows, through the cache if it has a key there, and count the calls."""
    n = max(map(len, arguments))
    arguments = [stretch(a, n) for a in arguments]
    run = function if (runner := ROW_RUNNER.get()) is None else partial(runner, function)
    if key is None:
        session.calls += n
        return run(arguments, session.lenient)
    raw = np.concatenate([np.ascontiguousarray(a).reshape(n, -1).view(np.uint8) for a in arguments], axis=1)
    keys = [hashlib.blake2b(row, digest_size=16, key=key).digest() for row in raw]
    cache = session.cache
    if fresh := {k: i for i, k in enumerate(keys) if k not in cache}:
        session.calls += len(fresh)
        cache.update(zip(fresh, run([a[list(fresh.values())] for a in arguments], False), strict=True))
    values = np.array([cache[k] for k in keys])
    if len(cache) > min(CACHE_ENTRIES, CACHE_NUMBERS // values.shape[1]):
        for old in list(islice(cache, len(cache) // 2)):
            del cache[old]
    return values
