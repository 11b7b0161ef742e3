"""Reduce failed states to minimal cut sets, and find those that very many long ones hide, by testing groups of states.

Where any 20 of 50 radios fail a system, nearly every failure that is drawn holds such a cut set. Yet one rare state, or
three power feeds, may hold nearly all the probability. Groups that cannot hold a long cut set show those
(Dorfman, 1943).
"""

import numpy as np

from pymc_rare.arrays import Array
from pymc_rare.importance_sampling.mixture import states_at
from pymc_rare.problem.marginals import CategoricalMarginals
from pymc_rare.problem.target import Target

#: The number of groups that are tried for single states, and for short cut sets.
GROUPS = 400
#: The latter come in batches, with one reduction for each. If over a share of a batch fails, groups shrink by a factor.
GROUP_BATCH, OFTEN, SHRINKING = 40, 0.25, 0.8
#: The share of the search's remaining calls that disjoint cut sets may take.
DISJOINT_SHARE = 0.5


def margins(target: Target, states: Array) -> Array:
    return target.evaluate(target.marginals.in_states(states, target.problem.dim), np.zeros(len(states), int)).margin


def log_probability(marginals: CategoricalMarginals, cuts: Array, pmfs: Array) -> Array:
    """Return the log probability of each cut set's unusual states."""
    rows, columns = np.nonzero(cuts != marginals.likeliest)
    return np.bincount(rows, np.log(pmfs[columns, cuts[rows, columns]]), len(cuts))


def minimal_cut_sets(target: Target, states: Array, least: float) -> Array:
    """Reduce failed states to cut sets, keeping likely states before rare ones.

    Those that the budget does not finish, or whose log probability falls below ``least``, are left out.
    """
    marginals = target.marginals
    unusual = states != marginals.likeliest
    log_p = np.log(marginals.probabilities[np.arange(len(marginals)), states])
    order = np.where(unusual, target.rng.gumbel(size=states.shape) - log_p, np.inf)
    rank = np.argsort(np.argsort(order, axis=1), axis=1)
    # Each fails with its kept states and the first ``high`` others, and not with the first ``low``.
    kept, high = np.zeros(states.shape, bool), unusual.sum(axis=1)
    low, log_kept = np.zeros(len(states), int), np.zeros(len(states))
    while True:
        found = np.flatnonzero((high - low == 1) & (high > 0))
        needed = rank[found] == low[found, None]
        kept[found] |= needed
        log_kept[found] += log_p[found][needed]
        high[found], low[found] = low[found], -1
        if not len(rows := np.flatnonzero((high > 0) & (log_kept > least))[: target.room]):
            return np.where(kept, states, marginals.likeliest).astype(np.int8)[(high == 0) & (log_kept > least)]
        middle = np.where(low[rows] < 0, 0, (low[rows] + high[rows]) // 2)
        fails = (
            margins(target, np.where(kept[rows] | (rank[rows] < middle[:, None]), states[rows], marginals.likeliest))
            <= 0
        )
        low[rows], high[rows] = np.where(fails, low[rows], middle), np.where(fails, middle, high[rows])


def _peeled(target: Target, groups: Array, kept_room: float = 0) -> tuple[Array, bool]:
    """Take cut sets out of each group until its rest is safe. Return them, and whether the calls sufficed."""
    usual, found = target.marginals.likeliest, []
    while 0 < len(groups) <= (target.room - kept_room) // 2:
        groups = groups[margins(target, groups) <= 0]
        found.append(cuts := minimal_cut_sets(target, groups, -np.inf))
        is_cut = cuts != usual
        if len(cuts) < len(groups) or not is_cut.any(axis=1).all():
            break
        groups = np.where(is_cut, usual, groups)
    return np.concatenate([groups[:0], *found]).astype(np.int8), not len(groups)


def single_failures(target: Target) -> tuple[Array, bool]:
    """Return the cut sets in small groups that hold every unusual state once, and whether all were found."""
    marginals = target.marginals
    is_unusual = np.arange(marginals.probabilities.shape[1]) != marginals.likeliest[:, None]
    columns, states = np.nonzero(is_unusual & (marginals.probabilities > 0))
    groups = np.tile(marginals.likeliest.astype(np.int8), (min(GROUPS, len(columns)), 1))
    groups[np.arange(len(columns)) % len(groups), columns] = states
    return _peeled(target, groups)


def _disjoint_cut_sets(target: Target, known: Array) -> Array:
    """Return cut sets that share no column with the known ones: a group has all the other columns in one state."""
    marginals, allowed = target.marginals, DISJOINT_SHARE * target.room
    is_free = (known == marginals.likeliest).all(axis=0)
    # Likely states are taken out first, so a search that could not get through them all would find nothing rare.
    if is_free.sum() * np.log2(1 + is_free.sum()) > allowed:
        return known[:0]
    states = np.arange(marginals.probabilities.shape[1])[:, None]
    groups = np.where(is_free & (marginals.probabilities.T > 0), states, marginals.likeliest)
    return _peeled(target, groups[(groups != marginals.likeliest).any(axis=1)], target.room - allowed)[0]


def _shorter_cut_sets(target: Target, known: Array, least: float) -> Array:
    """Return cut sets that are shorter than all the known ones, and whose log probability is above ``least``.

    Each group makes any column as likely to be unusual as any other, however rare that is.
    """
    marginals, rng, found = target.marginals, target.rng, [known[:0]]
    unusual = marginals.probabilities * (np.arange(marginals.probabilities.shape[1]) != marginals.likeliest[:, None])
    columns = np.flatnonzero(unusual.any(axis=1))
    pmfs = unusual[columns] / unusual[columns].sum(axis=1, keepdims=True)
    size = int((known != marginals.likeliest).sum(axis=1).min()) - 1
    for _ in range(GROUPS // GROUP_BATCH):
        finds_a_pair = GROUPS * size * (size - 1) > len(columns) ** 2
        if not finds_a_pair or target.room < 2 * GROUP_BATCH:
            break
        ranks = rng.permuted(np.tile(np.arange(len(columns)), (GROUP_BATCH, 1)), axis=1)
        drawn = states_at(pmfs[None], 0, rng.random(ranks.shape, np.float32))
        groups = np.tile(marginals.likeliest.astype(np.int8), (GROUP_BATCH, 1))
        groups[:, columns] = np.where(ranks < size, drawn, groups[:, columns])
        failed = groups[margins(target, groups) <= 0]
        found.append(minimal_cut_sets(target, failed[:1], least))
        if len(failed) > OFTEN * GROUP_BATCH:
            size = int(SHRINKING * size)
    return np.concatenate(found)


def hidden_cut_sets(target: Target, known: Array) -> Array:
    """Return cut sets that are likelier than all the known ones, and are shorter or share no column with them."""
    marginals = target.marginals
    least = log_probability(marginals, known, marginals.probabilities).max()
    found = np.concatenate([_shorter_cut_sets(target, known, least), _disjoint_cut_sets(target, known)])
    return np.unique(found[log_probability(marginals, found, marginals.probabilities) > least], axis=0)
