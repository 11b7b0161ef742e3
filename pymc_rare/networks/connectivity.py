"""Whether terminals of a network are cut off from each other.

To guide splitting, each component has a score that is at most 0 when it has failed (``model/events/gates.py``). Fail
the components in rising order of score. The event's score is that of the component whose failure first disconnects the
terminals (Paredes et al., 2022, eq. 13). For two terminals,

    score = max over paths of (min over the path's components of their scores),

which ``bottleneck.py`` finds in one search.
"""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import networkx as nx
import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from scipy import sparse

from pymc_rare.arrays import Array
from pymc_rare.model.graph.ops import Batched, Monotone, Solver
from pymc_rare.networks.closed_links import warn_if_closed
from pymc_rare.networks.layout import EDGE, NODE, Adjacency, Layout, binary, checked, vector
from pymc_rare.networks.names import described, edges_of, nodes_of


class Search:
    """The bottleneck between given terminals, for batches of strengths."""

    def __init__(self, layout: Layout, terminals: Array, both_ways: bool) -> None:
        self.edges, self.nodes, self.terminals, self.both_ways = (
            layout.edges,
            layout.nodes,
            terminals,
            both_ways,
        )
        tails, heads = layout.arcs()
        links = sparse.csr_array((np.ones(len(tails)), (tails, heads)), shape=(layout.nodes,) * 2)
        distance = sparse.csgraph.dijkstra(links, directed=False, indices=terminals[[0, -1]], unweighted=True)
        # A search takes the last neighbour first, so the one nearest its goal goes last.
        ways = (
            Adjacency.of(self.nodes, tails, heads, -distance[1, heads]),
            Adjacency.of(self.nodes, heads, tails, -distance[0, tails]),
        )
        self.forward, self.backward = ((way.start, way.head, way.arc % max(self.edges, 1)) for way in ways)

    def __call__(self, edges: Array, nodes: Array) -> Array:
        from pymc_rare.networks.bottleneck import bottlenecks

        strengths = checked(edges, self.edges, "edges_up", EDGE), checked(nodes, self.nodes, "nodes_up", NODE)
        edges, nodes = (np.require(x, float, ["C", "W"]) for x in strengths)
        found = bottlenecks(self.forward, self.backward, edges, nodes, self.terminals, self.both_ways)
        return np.where(np.isnan(edges.min(axis=1, initial=0)) | np.isnan(nodes.min(axis=1)), np.nan, found)

    def is_cut(self, edges_up: Array, nodes_up: Array) -> Array:
        return self(binary(edges_up, self.edges, "edges_up", EDGE), binary(nodes_up, self.nodes, "nodes_up", NODE)) <= 0


class Disconnected(Solver, Monotone):
    """The Op that tells whether the terminals are disconnected. Its score is their bottleneck."""

    def __init__(self, search: Search) -> None:
        super().__init__(search.is_cut, (), "bool")
        self.search = search

    def critical(self, inputs: Sequence[Variable], scores: Callable[[bool], list[Variable]], want: bool) -> Variable:
        widest = Batched(self.search, ())
        return widest(*scores(False)) if want else -widest(*(-score for score in scores(True)))


def disconnected(graph: nx.Graph, edges_up: Any = None, nodes_up: Any = None, terminals: Any = None) -> Variable:
    """Return a boolean tensor that is true where the terminals are not all connected.

    ``sample_rare`` smooths this event through the latent normals of the components.

    Parameters
    ----------
    graph
        Any NetworkX graph. On a directed one, the first terminal must reach all the others; without
        terminals, every node must reach every other. On an undirected one ``one_way`` is ignored: see ``cut_off``.
    edges_up, nodes_up
        1 for working and 0 for failed, in the order of ``list(graph.edges)`` and ``list(graph.nodes)``.
        A failed node passes nothing, and a failed terminal is disconnected.
    terminals
        Node labels. By default, all nodes.

    Examples
    --------
    >>> ring = nx.cycle_graph(4)
    >>> with pm.Model():
    ...     up = pm.Bernoulli("up", 0.999, shape=4)
    ...     idata = pm.sample_rare(pmr.networks.disconnected(ring, up, terminals=[0, 2]), random_seed=1)
    >>> print(f"{pmr.estimate(idata).probability:.0e}")
    4e-06
    """
    layout = Layout(graph)
    if edges_up is None and nodes_up is None:
        raise ValueError("Give edges_up, nodes_up or both: without them nothing can fail.")
    chosen = find_terminals(layout, terminals)
    op = Disconnected(Search(layout, chosen, both_ways=layout.directed and terminals is None))
    warn_if_apart(layout, chosen)
    warn_if_closed(graph)
    cut = op(vector(edges_up, layout.edges, "edges_up", EDGE), vector(nodes_up, layout.nodes, "nodes_up", NODE))
    marked = {} if terminals is None else {"terminals": layout.labels(chosen)}
    return described(cut, edges_of(graph), nodes_of(graph), **marked)


def warn_if_apart(layout: Layout, terminals: Array) -> None:
    """Warn if no state connects the terminals, which is mostly a fault in the data."""
    links = sparse.csr_array((np.ones(layout.edges), (layout.tails, layout.heads)), shape=(layout.nodes,) * 2)
    part = sparse.csgraph.connected_components(links, directed=False)[1][terminals]
    if len(apart := terminals[part != np.bincount(part).argmax()]):
        warnings.warn(
            f"The node {layout.labels(apart)[0]!r} is cut off with nothing failed, so the network is always "
            "disconnected. Check for a missing edge or an id that is spelled in two ways, or give terminals=.",
            stacklevel=3,
        )


def find_terminals(layout: Layout, terminals: Any) -> Array:
    """Return the node numbers of the terminals; of all nodes if ``terminals`` is None."""
    if terminals is None:
        return np.arange(layout.nodes)
    # Terminals are always several, so the pair (0, 1) is two nodes even if a node has that label too.
    is_label = isinstance(terminals, str) or not hasattr(terminals, "__iter__")
    chosen = layout.find([terminals] if is_label else list(terminals), "terminal")
    if len(chosen) < 2:
        raise ValueError(f"Give at least two different terminals, or None for all nodes; got {terminals!r}.")
    return chosen


def _widest(links: tuple[Array, ...], edges: int, source: int, terminals: Array, strength: Array) -> Array:
    from pymc_rare.networks.bottleneck import widest_paths

    rows = np.require(checked(strength.reshape(-1, strength.shape[-1]), edges, "strength", EDGE), float, ["C", "W"])
    found = np.where(np.isnan(rows).any(axis=1)[:, None], np.nan, widest_paths(links, rows, source, terminals))
    return found.reshape(*strength.shape[:-1], len(terminals))


def path_margin(graph: nx.Graph, strength: Any, source: Any, terminals: Any) -> Variable:
    """Return, for each terminal, the strength of the weakest edge on the best path to it from the source.

    If an edge fails when its strength is at most 0, this is the margin of the terminal's connection.

    Parameters
    ----------
    strength
        Its last axis follows ``list(graph.edges)``. Leading axes, such as time, are kept, and the result's last
        axis follows ``terminals``.

    Examples
    --------
    >>> pmr.networks.path_margin(nx.path_graph(3), np.array([2.0, -1.0]), 0, [1, 2]).eval().tolist()
    [2.0, -1.0]
    """
    layout, strength = Layout(graph), pt.as_tensor_variable(strength)
    warn_if_closed(graph)
    vector(strength[(0,) * max(strength.ndim - 1, 0)], layout.edges, "strength", EDGE)
    [root], goals = (
        layout.find([source], "source"),
        np.array([layout.find([t], "terminal")[0] for t in terminals]),
    )
    start, head, arc = Adjacency.of(layout.nodes, *layout.flow_arcs())
    function = partial(_widest, (start, head, arc % max(layout.edges, 1)), layout.edges, root, goals)
    margins = Solver(function, (*strength.type.shape[:-1], len(goals)))(strength)
    return described(margins, edges_of(graph), sources=[source], terminals=layout.labels(goals))
