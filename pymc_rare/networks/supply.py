"""The nodes, and the demand, that no source reaches.

A node's score is the bottleneck of its best path from any source, as in ``connectivity.py``. The demand that is cut off
is a weighted sum of such events, which ``model/events/gates.py`` scores by cutting nodes off in that order.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from scipy import sparse

from pymc_rare.arrays import Array
from pymc_rare.model.components import supplying_nodes
from pymc_rare.model.graph.ops import Batched, Monotone, Solver
from pymc_rare.networks.closed_links import staying_closed
from pymc_rare.networks.layout import EDGE, NODE, Adjacency, Layout, binary, checked, vector
from pymc_rare.networks.names import described, edges_of, nodes_of


class _Reach:
    """Each node's bottleneck from the sources, which an extra node feeds."""

    def __init__(self, layout: Layout, sources: Array, is_shut: Array) -> None:
        self.edges, self.nodes = layout.edges, layout.nodes
        tails, heads = layout.flow_arcs()
        # The arcs of an edge that is shut become loops, so its state keeps its place and changes nothing.
        heads = np.where(np.resize(is_shut, len(tails)), tails, heads)
        self.edge_of = np.append(np.arange(len(tails)) % max(self.edges, 1), np.full(len(sources), self.edges))
        self.tails, self.heads = np.append(tails, np.full(len(sources), self.nodes)), np.append(heads, sources)
        self.links = tuple(Adjacency.of(self.nodes + 1, self.tails, self.heads))

    def __call__(self, edges: Array, nodes: Array) -> Array:
        from pymc_rare.networks.bottleneck import widest_paths

        edges, nodes = checked(edges, self.edges, "edges_up", EDGE), checked(nodes, self.nodes, "nodes_up", NODE)
        edges = np.pad(edges.astype(float), ((0, 0), (0, 1)), constant_values=np.inf)
        arcs = np.ascontiguousarray(np.minimum(edges[:, self.edge_of], nodes[:, self.heads]))
        found = widest_paths(self.links, arcs, self.nodes, np.arange(self.nodes))
        return np.where(np.isnan(arcs).any(axis=1, keepdims=True), np.nan, found)

    def is_cut_off(self, edges_up: Array, nodes_up: Array) -> Array:
        return self(binary(edges_up, self.edges, "edges_up", EDGE), binary(nodes_up, self.nodes, "nodes_up", NODE)) <= 0

    def never_reached(self) -> Array:
        links = sparse.csr_matrix((np.ones(len(self.tails)), (self.tails, self.heads)), (self.nodes + 1,) * 2)
        return np.isinf(sparse.csgraph.dijkstra(links, indices=self.nodes, unweighted=True)[:-1])


class CutOff(Solver, Monotone):
    """The Op that tells which nodes no source reaches."""

    def __init__(self, reach: _Reach) -> None:
        super().__init__(reach.is_cut_off, (reach.nodes,), "bool")
        self.reach = reach

    def critical(self, inputs: Sequence[Variable], scores: Callable[[bool], list[Variable]], want: bool) -> Variable:
        widest = Batched(self.reach, self.shape)
        return widest(*scores(False)) if want else -widest(*(-score for score in scores(True)))


def _cut_off(graph: nx.Graph, layout: Layout, edges_up: Any, nodes_up: Any, sources: Any, is_shut: Array) -> Variable:
    if edges_up is None and nodes_up is None:
        raise ValueError("Give edges_up, nodes_up or both: without them nothing can fail.")
    if sources is None:
        sources = supplying_nodes(graph)
    op = CutOff(_Reach(layout, chosen := layout.find(sources, "source"), is_shut))
    cut = op(vector(edges_up, layout.edges, "edges_up", EDGE), vector(nodes_up, layout.nodes, "nodes_up", NODE))
    return described(cut, edges_of(graph), nodes_of(graph), sources=layout.labels(chosen))


def cut_off(
    graph: nx.Graph, edges_up: Any = None, nodes_up: Any = None, sources: Any = None, *, closed: str | None = None
) -> Variable:
    """Return a boolean tensor that says, for each of ``list(graph.nodes)``, whether no source reaches it.

    A path follows directed and ``one_way`` edges only forwards. Pressure and capacity play no part.

    Parameters
    ----------
    edges_up, nodes_up
        1 for working and 0 for failed, in the order of ``list(graph.edges)`` and ``list(graph.nodes)``.
    sources
        Node labels. By default, the nodes whose ``type`` is Reservoir or Tank, or whose ``supply`` is a number above 0.
    closed
        As for ``demand_cut_off``.

    Examples
    --------
    >>> pmr.networks.cut_off(nx.path_graph(3), edges_up=[1, 0], sources=[0]).eval().tolist()
    [False, False, True]
    """
    layout = Layout(graph)
    return _cut_off(graph, layout, edges_up, nodes_up, sources, staying_closed(graph, closed))


def demand_cut_off(
    graph: nx.Graph,
    edges_up: Any = None,
    nodes_up: Any = None,
    sources: Any = None,
    demand: Any = None,
    *,
    closed: str | None = None,
) -> Variable:
    """Return the summed demand of the nodes that are ``cut_off``, in the units of the demands.

    ``sample_rare`` smooths its comparison with a limit through the latent normals of the components.

    Parameters
    ----------
    demand
        The name of a node attribute, a mapping from nodes to amounts, or a tensor that follows ``list(graph.nodes)``.
        By default ``mean_demand`` if the nodes have it, as those of ``read_epanet`` do, and otherwise ``demand``. A
        negative amount, which is an inflow, counts as 0.
    closed
        What becomes of edges whose ``status`` is Closed. With ``"open"`` they are opened when they are needed, and with
        ``"stay"`` they pass nothing. Either way they keep their places in ``edges_up``. By default they count as open,
        with a warning.

    Examples
    --------
    >>> lost = pmr.networks.demand_cut_off(nx.path_graph(3), [1, 0], sources=[0], demand={1: 2.0, 2: 5.0})
    >>> print(lost.eval())
    5.0
    """
    layout = Layout(graph)
    cut = _cut_off(graph, layout, edges_up, nodes_up, sources, staying_closed(graph, closed))
    if demand is None:
        demand = "mean_demand" if nx.get_node_attributes(graph, "mean_demand") else "demand"
    if isinstance(demand, pd.Series):
        demand = demand.to_dict()
    if not isinstance(demand, str | Mapping):
        return pt.dot(cut, pt.maximum(vector(demand, layout.nodes, "demand", NODE), 0.0))
    amounts = nx.get_node_attributes(graph, demand) if isinstance(demand, str) else demand
    if not any(amounts.values()):
        raise ValueError("No node has a demand. Name the attribute that holds it, or give a mapping, as demand=.")
    weights = layout.limits({node: max(amount, 0) for node, amount in amounts.items()}, "node with a demand")
    if len(dry := np.flatnonzero(cut.owner.op.reach.never_reached() & (weights > 0))):
        warnings.warn(
            f"With nothing failed, no source reaches {weights[dry].sum() / weights.sum():.2%} of the demand, such as "
            f"that of {layout.labels(dry)[0]!r}. Check the sources, the closed links, and the directions of pumps "
            "and check valves.",
            stacklevel=2,
        )
    return pt.dot(cut, weights)
