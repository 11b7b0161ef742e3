"""Maximum flow through a network.

This is the greatest total flow from sources to sinks that is conserved at every other node and keeps within each edge's
capacity. Several sources and sinks are joined to one super-source and one super-sink, by arcs that carry their limits.
``dinic.py`` has the algorithm.
"""

from typing import Any

import networkx as nx
import numpy as np
from pytensor.graph.basic import Variable

from pymc_rare.arrays import Array
from pymc_rare.model.graph.ops import Solver
from pymc_rare.networks.closed_links import warn_if_closed
from pymc_rare.networks.layout import EDGE, Adjacency, Layout, attribute, checked, vector
from pymc_rare.networks.names import described, edges_of


class FlowNetwork:
    """A graph with one node that feeds its sources and one that drains its sinks."""

    def __init__(self, graph: nx.Graph, source: Any, sink: Any) -> None:
        self.layout = layout = Layout(graph)
        self.supply, self.demand = layout.limits(source, "source"), layout.limits(sink, "sink")
        if len(both := np.flatnonzero(np.isinf(self.supply) & np.isinf(self.demand))):
            raise ValueError(f"The node {list(layout.index)[both[0]]!r} is both a source and a sink. Make it one.")
        sources, sinks = np.flatnonzero(self.supply), np.flatnonzero(self.demand)
        tails = np.concatenate([layout.tails + 2, 0 * sources, sinks + 2])
        heads = np.concatenate([layout.heads + 2, sources + 2, 0 * sinks + 1])
        pairs = np.column_stack([tails, heads])
        self.graph = tuple(Adjacency.of(layout.nodes + 2, pairs.ravel(), pairs[:, ::-1].ravel()))
        self.ends = pairs[: layout.edges].copy()
        self.blank = np.zeros(pairs.size)
        self.blank[2 * layout.edges :: 2] = np.append(self.supply[sources], self.demand[sinks])

    def __call__(self, capacity: Array) -> Array:
        from pymc_rare.networks.dinic import max_flows

        capacity = np.require(checked(capacity, self.layout.edges, "capacity", EDGE), float, ["C", "W"])
        flows = max_flows(self.graph, self.blank, np.where(np.isnan(capacity), 0.0, capacity), self.layout.is_one_way)
        return np.where(np.isnan(capacity).any(axis=1), np.nan, flows)


def max_flow(graph: nx.Graph, capacity: Any, source: Any, sink: Any) -> Variable:
    """Return the greatest flow from the sources to the sinks, as a real tensor.

    Parameters
    ----------
    graph
        Any NetworkX graph. An undirected edge carries flow either way, unless it has ``one_way=(from, to)``.
    capacity
        One capacity per edge, in the order of ``list(graph.edges)``, or the name of an edge attribute.
        A negative capacity counts as 0.
    source, sink
        A node, a list of nodes, or a mapping from nodes to the most that each can supply or take.

    Examples
    --------
    >>> print(pmr.networks.max_flow(nx.cycle_graph(4), np.full(4, 5.0), 0, 2).eval())
    10.0
    """
    network = FlowNetwork(graph, source, sink)
    warn_if_closed(graph)
    capacity = attribute(graph, capacity) if isinstance(capacity, str) else capacity
    flow, labels = Solver(network, ())(vector(capacity, network.layout.edges, "capacity", EDGE)), network.layout.labels
    sources, sinks = (labels(np.flatnonzero(limits)) for limits in (network.supply, network.demand))
    return described(flow, edges_of(graph), sources=sources, terminals=sinks)
