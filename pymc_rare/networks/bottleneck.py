"""Compiled widest-path searches.

Give every edge and node a strength. The bottleneck between terminals is the greatest t such that they are
joined through components of strength at least t. With strengths 0 and 1 it says whether they are connected,
and with latent scores it is the score of their disconnection (Paredes et al., 2022, section 4.3).

That is, the bottleneck of two terminals is max over paths of (min over the path's components of strength). It is found
as in Dijkstra's or Prim's algorithm, by always extending the reached set through its strongest boundary edge. One
search thus replaces the paper's bisection over connectivity tests.
"""

import numpy as np
from numba import njit

from pymc_rare.arrays import Array

Graph = tuple[Array, Array, Array]


@njit(cache=True)
def _push(keys: Array, items: Array, size: int, key: float, item: int) -> None:
    """Add an item to a binary max-heap that holds ``size`` items."""
    while size and keys[(size - 1) // 2] < key:
        keys[size], items[size] = keys[(size - 1) // 2], items[(size - 1) // 2]
        size = (size - 1) // 2
    keys[size], items[size] = key, item


@njit(cache=True)
def _pop(keys: Array, items: Array, size: int) -> None:
    """Remove the top of a binary max-heap. ``size`` is the number of items that remain."""
    key, item, i = keys[size], items[size], 0
    while 2 * i + 1 < size:
        child = 2 * i + 1 + (2 * i + 2 < size and keys[2 * i + 2] > keys[2 * i + 1])
        if keys[child] <= key:
            break
        keys[i], items[i], i = keys[child], items[child], child
    keys[i], items[i] = key, item


@njit(cache=True)
def _grow(
    graph: Graph,
    edge: Array,
    node: Array,
    root: int,
    goal: Array,
    goals: int,
    bound: float,
    most: int,
    work: tuple,
) -> tuple[float, bool]:
    """Flood from a root through all that is at least ``bound``, and lower the bound only when stuck.

    Returns the bound, which never falls below the bottleneck, and whether all goals were reached within
    ``most`` nodes, in which case it is the bottleneck.
    """
    (start, head, arc), (seen, stamp, stack, keys, items) = graph, work
    stamp[0] += 1
    stack[0], seen[root], depth, waiting = root, stamp[0], 1, 0
    while most:
        if depth == 0:
            while waiting and seen[items[0]] == stamp[0]:
                waiting -= 1
                _pop(keys, items, waiting)
            if waiting == 0:
                return -np.inf, True
            bound, stack[0], depth = keys[0], items[0], 1
            seen[stack[0]] = stamp[0]
        depth, most = depth - 1, most - 1
        here = stack[depth]
        goals -= goal[here]
        if goals == 0:
            return bound, True
        for k in range(start[here], start[here + 1]):
            there = head[k]
            if seen[there] != stamp[0]:
                strength = min(edge[arc[k]], node[there])
                if strength >= bound:
                    seen[there], stack[depth] = stamp[0], there
                    depth += 1
                else:
                    _push(keys, items, waiting, strength, there)
                    waiting += 1
    return bound, False


@njit(cache=True)
def bottlenecks(
    forward: Graph, backward: Graph, edges: Array, nodes: Array, terminals: Array, both_ways: bool
) -> Array:
    """Return, for each row of strengths, the bottleneck from the first terminal to all the others."""
    size, arcs = len(forward[0]) - 1, len(forward[1])
    work = (
        np.zeros(size, np.int64),
        np.zeros(1, np.int64),
        np.zeros(size, np.int64),
        np.zeros(arcs + 1),
        np.zeros(arcs + 1, np.int64),
    )
    first, others = np.zeros(size, np.int64), np.zeros(size, np.int64)
    first[terminals[0]] = 1
    others[terminals[1:]] = 1
    out = np.empty(max(len(edges), len(nodes)))
    for row in range(len(out)):
        edge, node = edges[row % len(edges)], nodes[row % len(nodes)]
        bound, done, most = node[terminals[0]], len(terminals) == 1, 32
        # The weakest cut between two terminals tends to lie near one of them. Short searches from both ends
        # find it, and then one heads straight for the goal instead of flooding the network.
        while len(terminals) == 2 and not (done or both_ways):
            bound, done = _grow(forward, edge, node, terminals[0], others, 1, bound, most, work)
            if not done:
                bound, done = _grow(
                    backward, edge, node, terminals[1], first, 1, min(bound, node[terminals[1]]), most, work
                )
            most *= 4
        if not done:
            bound, _ = _grow(forward, edge, node, terminals[0], others, len(terminals) - 1, bound, size, work)
            if both_ways:
                bound, _ = _grow(backward, edge, node, terminals[0], others, len(terminals) - 1, bound, size, work)
        out[row] = bound
    return out


@njit(cache=True)
def widest_paths(graph: Graph, edges: Array, source: int, terminals: Array) -> Array:
    """Return, for each row of edge strengths, the bottleneck from the source to each terminal."""
    start, head, arc = graph
    out, keys, items = (
        np.empty((len(edges), len(terminals))),
        np.zeros(len(head) + 1),
        np.zeros(len(head) + 1, np.int64),
    )
    width = np.empty(len(start) - 1)
    for row in range(len(edges)):
        width[:] = -np.inf
        width[source], keys[0], items[0], waiting = np.inf, np.inf, source, 1
        while waiting:
            key, here, waiting = keys[0], items[0], waiting - 1
            _pop(keys, items, waiting)
            for k in range(start[here], start[here + 1] if key == width[here] else 0):
                through = min(key, edges[row, arc[k]])
                if through > width[head[k]]:
                    width[head[k]] = through
                    _push(keys, items, waiting, through, head[k])
                    waiting += 1
        out[row] = width[terminals]
    return out
