"""Edges whose ``status`` is Closed, as ``read_epanet`` marks them. Only the user knows whether they can be opened."""

import warnings

import networkx as nx
import numpy as np

from pymc_rare.arrays import Array
from pymc_rare.networks.names import edges_of

_CHANGE_THE_GRAPH = "Remove those edges from the graph if they stay closed, or set their status to 'Open'."


def is_closed(graph: nx.Graph) -> Array:
    """Tell which of ``list(graph.edges)`` are closed."""
    return np.array([str(status).casefold() == "closed" for *_, status in graph.edges(data="status")], bool)


def warn_if_closed(graph: nx.Graph, advice: str = _CHANGE_THE_GRAPH, stacklevel: int = 3) -> None:
    """Tell the caller of a function that it counts closed links as open."""
    closed = np.flatnonzero(is_closed(graph))
    if not len(closed):
        return
    names = edges_of(graph).names
    shown = ", ".join(repr(names[i]) for i in closed[:5])
    if len(closed) > 5:
        shown += f" and {len(closed) - 5} more"
    warnings.warn(
        f"Links that are closed ({shown}) count as open here, so the network may seem safer than it is. {advice}",
        stacklevel=stacklevel,
    )


def staying_closed(graph: nx.Graph, closed: str | None) -> Array:
    """Tell which edges pass nothing, given the argument ``closed`` of a public function."""
    if closed not in (None, "open", "stay"):
        raise ValueError(f"closed must be 'open' or 'stay', not {closed!r}.")
    if closed is None:
        advice = "Pass closed='stay' if they stay closed, or closed='open' if they are opened when they are needed."
        warn_if_closed(graph, advice, stacklevel=4)
    return is_closed(graph) & (closed == "stay")
