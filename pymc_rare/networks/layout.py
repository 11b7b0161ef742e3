"""A NetworkX graph as arrays, and the checks on what users pass with it."""

import warnings
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_rare.arrays import Array


class Adjacency(NamedTuple):
    """The arcs that leave node i are ``start[i]`` to ``start[i + 1]``."""

    start: Array
    head: Array
    arc: Array  #: Each one's position in the lists that this was built from.

    @classmethod
    def of(cls, nodes: int, tails: Array, heads: Array, priority: Array | None = None) -> "Adjacency":
        order = np.lexsort((np.zeros(len(tails)) if priority is None else priority, tails))
        return cls(np.searchsorted(tails[order], np.arange(nodes + 1)), heads[order], order)


class Layout:
    """Nodes and edges numbered as ``list(graph.nodes)`` and ``list(graph.edges)`` give them."""

    def __init__(self, graph: nx.Graph) -> None:
        if not isinstance(graph, nx.Graph) or not len(graph):
            raise TypeError(f"Expected a NetworkX graph with at least one node, not {graph!r}.")
        self.index = {node: i for i, node in enumerate(graph.nodes)}
        ends = np.array([(self.index[a], self.index[b]) for a, b, *_ in graph.edges], dtype=np.int64).reshape(-1, 2)
        #: Whether each edge carries flow only from its tail to its head.
        self.is_one_way = np.full(len(ends), graph.is_directed())
        unread = []
        for i, (a, b, way) in enumerate(graph.edges(data="one_way")):
            if isinstance(way, tuple | list) and not graph.is_directed():
                if tuple(way) not in ((a, b), (b, a)):
                    raise ValueError(f"The edge {(a, b)} has one_way={way!r}, which is not its two ends. Correct it.")
                self.is_one_way[i], ends[i] = True, [self.index[node] for node in way]
            elif np.any(way) and not graph.is_directed():
                unread.append((a, b))
        if unread:
            warnings.warn(
                f"The one_way of edges such as {unread[0]} names no direction, so they pass both ways. Set it to the "
                "pair (from, to), or use a directed graph.",
                stacklevel=3,
            )
        self.tails, self.heads = ends[:, 0].copy(), ends[:, 1].copy()
        self.nodes, self.edges, self.directed = len(self.index), len(ends), graph.is_directed()

    def arcs(self) -> tuple[Array, Array]:
        """Return tails and heads. An undirected edge e is the arcs e and e + edges."""
        if self.directed:
            return self.tails, self.heads
        return np.append(self.tails, self.heads), np.append(self.heads, self.tails)

    def flow_arcs(self) -> tuple[Array, Array]:
        """Return ``arcs``, with each that runs against a one-way edge turned into a loop."""
        tails, heads = self.arcs()
        if not self.directed:
            heads[self.edges :] = np.where(self.is_one_way, self.heads, self.tails)
        return tails, heads

    def _is_node(self, label: Any) -> bool:
        try:
            return label in self.index
        except TypeError:
            return False

    def find(self, labels: Any, role: str) -> Array:
        """Number one node or several, without repeats."""
        several = not self._is_node(labels) and isinstance(labels, Iterable) and not isinstance(labels, str)
        labels = list(labels) if several else [labels]
        for label in labels:
            if not self._is_node(label):
                twin = next((node for node in self.index if str(node) == str(label)), None)
                hint = (
                    f"Did you mean {twin!r}?" if twin is not None else f"Its nodes are like {next(iter(self.index))!r}."
                )
                raise ValueError(f"The {role} {label!r} is not a node of the graph. {hint}")
        if not labels:
            raise ValueError(f"Give at least one {role}.")
        return np.array(list(dict.fromkeys(self.index[label] for label in labels)), dtype=np.int64)

    def labels(self, numbers: Array) -> list[Hashable]:
        nodes = list(self.index)
        return [nodes[i] for i in numbers]

    def limits(self, nodes: Any, role: str) -> Array:
        """Return what each node may give or take, from a mapping of limits, or unlimited for a node or list."""
        limits = np.zeros(self.nodes)
        if isinstance(nodes, Mapping):
            limits[self.find(list(nodes), role)] = list(nodes.values())
            if not (limits >= 0).all():
                raise ValueError(f"Each {role}'s limit must be a number of at least 0.")
        else:
            limits[self.find(nodes, role)] = np.inf
        return limits


def wrong_length(name: str, shape: tuple[Any, ...], length: int, per: str) -> ValueError:
    return ValueError(f"{name} has shape {shape}, but needs one entry per {per}: {length}.")


def vector(value: Any, length: int, name: str, per: str) -> Variable:
    """Return a state vector as a tensor; None means that everything works."""
    if hasattr(getattr(value, "type", None), "dims"):
        value = value.values
    tensor = pt.as_tensor_variable(np.ones(length, "int8") if value is None else value)
    if tensor.ndim != 1 or tensor.type.shape[0] not in (None, length):
        raise wrong_length(name, tensor.type.shape, length, per)
    return tensor


def checked(values: Array, length: int, name: str, per: str) -> Array:
    """Check a batch of state vectors whose length was not known when the graph was built."""
    if values.shape[1:] != (length,):
        raise wrong_length(name, values.shape[1:], length, per)
    return values


def binary(values: Array, length: int, name: str, per: str) -> Array:
    """Check that a batch of state vectors has the right length and holds only 0 and 1."""
    values = checked(values, length, name, per)
    if values.dtype != bool and ((values != 0) & (values != 1)).any():
        raise ValueError(f"{name} must hold 1 for working and 0 for failed, and holds other values. Compare it first.")
    return values


def attribute(graph: nx.Graph, name: Hashable) -> Array:
    """Return an edge attribute in the order of ``list(graph.edges)``."""
    edges = list(graph.edges(data=name))
    if missing := [edge[:2] for edge in edges if edge[2] is None]:
        raise ValueError(f"The edge {missing[0]} has no attribute {name!r}.")
    return np.array([edge[2] for edge in edges], dtype=float)


EDGE, NODE = "edge, in the order of list(graph.edges)", "node, in the order of list(graph.nodes)"
