"""The exact probability of disconnection, by dynamic programming over a moving frontier.

Series and parallel parts are reduced first (``reductions.py``).

Nodes enter the frontier one by one, and leave once all their edges are decided. A state says which frontier nodes are
connected, and which of those groups hold a terminal. Each component splits a state in two, with probabilities q and 1 -
q, and equal states are merged. The network has failed when a terminal fails, or when a group that holds some but not
all of the terminals leaves. The answer is the sum of those states' probabilities. All terms are positive, so it keeps
its relative accuracy however small it is.

The states are the boundary partitions of Hardy, Lucet and Limnios (2007), but no decision diagram is stored. The cost
is exponential in the frontier's width.
"""

from typing import Any

import networkx as nx
import numpy as np
from scipy import sparse

from pymc_rare.arrays import Array
from pymc_rare.networks.closed_links import warn_if_closed
from pymc_rare.networks.connectivity import find_terminals, warn_if_apart
from pymc_rare.networks.layout import EDGE, NODE, Layout, wrong_length
from pymc_rare.networks.ordering import narrow_order
from pymc_rare.networks.reductions import Reduced, either

WIDEST, MOST_STATES = 12, 600_000
#: The label of a failed node.
_DEAD = 15


class _Frontier:
    """The states of the frontier, with their probabilities ``mass``.

    Each frontier node has a slot. ``labels`` gives each slot the lowest slot of its connected group. Bit k of ``marks``
    is set if the group labelled k holds a terminal.
    """

    def __init__(self, width: int, cases: int) -> None:
        self.labels, self.marks = np.arange(width, dtype=np.int8)[None], np.zeros(1, np.int64)
        self.mass, self.failure = np.ones((1, cases)), np.zeros(cases)

    def _branch(self, labels: Array, marks: Array, chance: Array) -> None:
        """Split each state in two: the given one, with probability ``chance[0]``, and itself, with ``chance[1]``."""
        self.labels, self.marks = np.concatenate([labels, self.labels]), np.append(marks, self.marks)
        self.mass = np.concatenate([self.mass * chance[0], self.mass * chance[1]])

    def _keep(self, rows: Array) -> None:
        self.labels, self.marks, self.mass = self.labels[rows], self.marks[rows], self.mass[rows]

    def enter(self, slot: int, terminal: bool, failure: Array) -> None:
        """Add a node that fails with the probability ``failure``."""
        if terminal:
            self.failure += self.mass.sum(axis=0) * failure
            self.mass, self.marks = self.mass * (1 - failure), self.marks | 1 << slot
        elif failure.any():
            dead = self.labels.copy()
            dead[:, slot] = _DEAD
            self._branch(dead, self.marks, np.array([failure, 1 - failure]))

    def link(self, a: int, b: int, failure: Array) -> None:
        """Decide an edge between two slots, which joins their groups unless it fails."""
        low, high = np.sort(self.labels[:, [a, b]], axis=1).T.astype(np.int64)
        low = np.where(high == _DEAD, high, low)
        joined = np.where(self.labels == high[:, None], low[:, None].astype(np.int8), self.labels)
        self._branch(
            joined,
            self.marks & ~(1 << high) | (self.marks >> high & 1) << low,
            np.array([1 - failure, failure]),
        )

    def leave(self, slot: int, all_entered: bool) -> None:
        """Free a node's slot. States in which that strands a terminal's group count as failures."""
        if all_entered:  # One marked group then means that the terminals are connected for good.
            self._keep(self.marks & (self.marks - 1) != 0)
        members = self.labels == slot
        members[:, slot] = False
        heir, marked = members.argmax(axis=1), self.marks >> slot & 1
        lost = (marked > 0) & ~members.any(axis=1)
        self.labels = np.where(members, heir[:, None].astype(np.int8), self.labels)
        self.labels[:, slot] = slot
        self.marks = self.marks & ~(1 << slot) | marked << heir
        self.failure += self.mass[lost].sum(axis=0)
        self._keep(~lost)

    def merge(self) -> None:
        """Combine equal states, and add their probabilities."""
        keys = self.labels @ (16 ** np.arange(self.labels.shape[1])) << WIDEST | self.marks
        _, first, group = np.unique(keys, return_index=True, return_inverse=True)
        total = sparse.csr_array((np.ones(len(keys)), (group, np.arange(len(keys)))), shape=(len(first), len(keys)))
        self.labels, self.marks, self.mass = self.labels[first], self.marks[first], total @ self.mass


def _too_wide(reason: str) -> ValueError:
    return ValueError(
        f"The network is too wide for the exact solver: {reason}. Estimate the probability with "
        "pm.sample_rare(disconnected(...)) instead."
    )


def _probabilities(value: Any, length: int, name: str, per: str) -> Array:
    array = np.asarray(value, dtype=float)
    if array.ndim and array.shape[-1] != length:
        raise wrong_length(name, array.shape, length, per)
    if not ((array >= 0) & (array <= 1)).all():
        raise ValueError(f"{name} must hold probabilities, between 0 and 1.")
    return np.broadcast_to(array, (*array.shape[:-1], length))


def disconnection_probability(
    graph: nx.Graph, edge_failure: Any = 0.0, node_failure: Any = 0.0, terminals: Any = None
) -> Any:
    """Return the exact probability of ``disconnected`` for independent components of an undirected graph.

    Parameters
    ----------
    edge_failure, node_failure
        The probability that a component fails: one number, or one per component. Leading axes give many
        cases at once, and the result then has those axes.
    terminals
        Node labels. By default, all nodes.

    Raises
    ------
    ValueError
        If the network is too wide once series and parallel parts are reduced: a 10 by 10 grid is about the limit.

    Examples
    --------
    >>> print(f"{pmr.networks.disconnection_probability(nx.cycle_graph(4), 1e-6, terminals=[0, 2]):.1e}")
    4.0e-12
    """
    layout = Layout(graph)
    if layout.directed:
        raise ValueError(
            "The exact solver takes undirected graphs. Use pm.sample_rare(disconnected(...)) for this one."
        )
    edges = _probabilities(edge_failure, layout.edges, "edge_failure", EDGE)
    nodes = _probabilities(node_failure, layout.nodes, "node_failure", NODE)
    shape = np.broadcast_shapes(edges.shape[:-1], nodes.shape[:-1])
    cases = int(np.prod(shape))
    edges, nodes = (np.broadcast_to(p, (*shape, p.shape[-1])).reshape(cases, -1).T for p in (edges, nodes))
    reduced = Reduced(layout, edges, nodes, chosen := find_terminals(layout, terminals))
    warn_if_apart(layout, chosen)
    warn_if_closed(graph)
    failure = either(reduced.failure, _by_frontier(reduced)) if len(reduced.terminals) > 1 else reduced.failure
    return failure.reshape(shape) if shape else float(failure[0])


def _by_frontier(network: Reduced) -> Array:
    number, cases = {node: i for i, node in enumerate(network.links)}, len(network.failure)
    waiting, nodes = {number[node] for node in network.terminals}, [network.nodes[node] for node in number]
    incident = [[(number[other], failure) for other, failure in links.items()] for links in network.links.values()]
    neighbours = [{other for other, _ in links} for links in incident]
    width, order = narrow_order(neighbours, WIDEST)
    if width > WIDEST:
        raise _too_wide(f"more than {WIDEST} nodes would be open at once")

    frontier, unsettled = _Frontier(width, cases), list(map(len, incident))
    slots: dict[int, int] = {}
    for node in order:
        slots[node] = min(set(range(width)) - set(slots.values()))
        frontier.enter(slots[node], node in waiting, nodes[node])
        waiting.discard(node)
        # An edge that lets its other end leave goes first, which keeps the states few.
        for other, failure in [*sorted(incident[node], key=lambda link: unsettled[link[0]]), (node, None)]:
            if other in slots and failure is not None:
                frontier.link(slots[node], slots[other], failure)
                unsettled[node], unsettled[other] = unsettled[node] - 1, unsettled[other] - 1
            if other in slots:
                if not unsettled[other]:
                    frontier.leave(slots.pop(other), not waiting)
                frontier.merge()
            if len(frontier.marks) > MOST_STATES:
                raise _too_wide(f"it has more than {MOST_STATES:,} frontier states")
    return frontier.failure
