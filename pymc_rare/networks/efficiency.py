"""Network efficiency after a cascade of congestion (Crucitti et al., 2004; Chan, 2024, section 4.5.4).

The efficiency E is the mean of 1 / d(s, t) over sources s and sinks t, for the shortest distance d. A pair without a
path counts 0. The result is E after the cascade over E of the intact network.
"""

from typing import Any

import networkx as nx
import numpy as np
from pytensor.graph.basic import Variable

from pymc_rare.arrays import Array
from pymc_rare.networks.closed_links import warn_if_closed
from pymc_rare.networks.layout import EDGE, NODE, Adjacency, Layout, attribute, binary, vector
from pymc_rare.networks.names import described, edges_of, nodes_of
from pymc_rare.simulators.blackbox import blackbox


def efficiency(
    graph: nx.Graph,
    sources: Any,
    sinks: Any,
    nodes_up: Any = None,
    edges_up: Any = None,
    *,
    length: Any = None,
    tolerance: float = 1.5,
    cache: bool = True,
) -> Variable:
    """Return the mean inverse distance from sources to sinks, relative to the intact network's.

    An edge's load is the number of shortest source-sink paths through it, and its capacity is ``tolerance``
    times its load in the intact network, counted as at least 1. An overloaded edge grows longer in the ratio
    of load to capacity, for good, and paths are found again until nothing changes.

    Parameters
    ----------
    sources, sinks
        Node labels.
    nodes_up, edges_up
        1 for working and 0 for failed, in the order of ``list(graph.nodes)`` and ``list(graph.edges)``.
    length
        Positive lengths, or the name of an edge attribute. By default all are 1.
    tolerance
        At least 1; ``np.inf`` turns the cascade off.
    cache
        Whether to remember the results of states.

    Examples
    --------
    >>> left = pmr.networks.efficiency(nx.cycle_graph(4), [0], [1], edges_up=[0, 1, 1, 1], tolerance=np.inf)
    >>> print(f"{left.eval():.2f}")  # The way round is three times as long.
    0.33
    """
    from pymc_rare.networks.cascades import congestion, traffic

    layout = Layout(graph)
    warn_if_closed(graph)
    ends = layout.find(sources, "source"), layout.find(sinks, "sink")
    lengths = (
        attribute(graph, length)
        if isinstance(length, str)
        else np.ones(layout.edges) * (1 if length is None else length)
    )
    if not (lengths > 0).all() or not tolerance >= 1:
        raise ValueError("Every length must be above 0, and tolerance at least 1.")
    start, head, arc = Adjacency.of(layout.nodes, *layout.flow_arcs())
    links = (start, head, arc % max(layout.edges, 1))
    intact, load = traffic(links, lengths, np.ones(layout.nodes, bool), *ends)
    if not intact:
        raise ValueError("No source reaches a sink even in the intact network.")

    def relative_efficiency(nodes: Array, edges: Array) -> Array:
        states = (
            binary(nodes, layout.nodes, "nodes_up", NODE) > 0,
            binary(edges, layout.edges, "edges_up", EDGE) > 0,
        )
        return congestion(links, lengths, tolerance * np.maximum(load, 1), *states, *ends) / intact

    box = blackbox(relative_efficiency, batched=True, cache=cache)
    left = box(vector(nodes_up, layout.nodes, "nodes_up", NODE), vector(edges_up, layout.edges, "edges_up", EDGE))
    return described(
        left, nodes_of(graph), edges_of(graph), sources=layout.labels(ends[0]), terminals=layout.labels(ends[1])
    )
