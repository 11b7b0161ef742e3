"""Draw a network with its components coloured by importance."""

import json
from collections.abc import Iterable, Mapping
from typing import Any

import networkx as nx
import numpy as np
from scipy import sparse

from pymc_rare.arrays import Array
from pymc_rare.model.components import supplying_nodes
from pymc_rare.results.components import as_text
from pymc_rare.results.network_matching import matched
from pymc_rare.results.plot_support import as_plain_text, axes_for, checked_measure, importance_table

#: Components are coloured from this share of the largest value on. At most so many of them are named.
VISIBLE, MOST_NAMED = 0.05, 5
#: Up to so many nodes are labelled, and up to the second number are laid out by springs.
LABELLED_NODES, SPRUNG_NODES = 40, 300
MARKERS = {"sources": ("s", "C0"), "terminals": ("^", "C2")}


def _computed_positions(graph: nx.Graph) -> Array:
    """Lay a graph out so that distances on paper are like those along its edges, each component by itself."""
    simple, left = nx.Graph(graph), 0.0
    found: dict[Any, Array] = {}
    for nodes in sorted(nx.connected_components(simple), key=len, reverse=True):
        part = simple.subgraph(nodes) if len(nodes) < len(simple) else simple
        if len(part) <= SPRUNG_NODES:
            xy = np.array(list(nx.kamada_kawai_layout(part, weight=None).values()))
        else:  # Multidimensional scaling from a few pivots (Brandes and Pich, 2007).
            links, pivots = nx.to_scipy_sparse_array(part, weight=None), np.linspace(0, len(part) - 1, 50).astype(int)
            squares = sparse.csgraph.dijkstra(sparse.csr_matrix(links), indices=pivots, unweighted=True) ** 2
            squares -= squares.mean(axis=0) + squares.mean(axis=1, keepdims=True) - squares.mean()
            _, widths, axes = np.linalg.svd(squares, full_matrices=False)
            xy = axes[:2].T * np.sqrt(widths[:2])
        xy = (xy - xy.min(axis=0)) / (np.ptp(xy, axis=0).max() or 1) * np.sqrt(len(part))
        found |= dict(zip(part, xy + [left, 0], strict=True))
        left += xy[:, 0].max() + 1
    return np.array([found[node] for node in graph])


def _positions(graph: nx.Graph, given: Mapping[Any, Any] | None) -> Array:
    """Return a row for each node. One without a position goes among its neighbours, if most have theirs."""

    def own(node: Any, data: Mapping[str, Any]) -> Any:
        options = (
            [given.get(node)]
            if given
            else [data.get("pos"), *([data.get(a), data.get(b)] for a, b in (("lon", "lat"), ("x", "y")))]
        )
        return next((x[:2] for x in options if x is not None and None not in list(x)), (np.nan, np.nan))

    xy = np.array([own(node, data) for node, data in graph.nodes(data=True)], float)
    is_missing = np.isnan(xy).any(axis=1)
    if is_missing.mean() > 0.5 or not np.ptp(xy[~is_missing], axis=0).any():
        return _computed_positions(graph)
    if is_missing.any():
        laplacian = nx.laplacian_matrix(nx.Graph(graph), weight=None)[is_missing].astype(float)
        known, centre = xy[~is_missing], xy[~is_missing].mean(axis=0)
        inner = (laplacian[:, is_missing] + 1e-6 * sparse.eye_array(is_missing.sum())).tocsc()
        xy[is_missing] = centre - sparse.linalg.spsolve(inner, laplacian[:, ~is_missing] @ (known - centre))
    return xy


def _marked(graph: nx.Graph, recorded: Mapping[str, list[str]], role: str, given: Iterable[Any] | None) -> Array:
    """Tell which nodes are sources, or terminals: those given, those of the event, or those that the graph shows."""
    if given is not None or role in recorded:
        return np.isin(as_text(graph), recorded[role] if given is None else as_text(given))
    return np.isin(as_text(graph), as_text(supplying_nodes(graph) if role == "sources" else ()))


def _name(ax: Any, points: Array, names: list[str], xy: Array) -> None:
    """Ring the first point, and name all in the margins, on the nearer side and in the order of their heights."""
    ax.scatter(*points[0], s=320, facecolors="none", edgecolors="k", linewidths=1.2, zorder=6)
    low, extent = xy.min(axis=0), np.ptp(xy, axis=0) + 1e-300
    places = (points - low) / extent
    for is_right in (False, True):
        height = np.inf
        for i in (i for i in np.argsort(-places[:, 1]) if (places[i, 0] > 0.5) == is_right):
            height = min(low[1] + (places[i, 1] + 0.04) * extent[1], height - 0.06 * extent.max())
            ax.annotate(
                f"{i + 1}. {as_plain_text(names[i])}",
                points[i],
                (low[0] + is_right * extent[0] + (0.08 * is_right - 0.04) * extent.max(), height),
                ha="left" if is_right else "right",
                va="center",
                fontsize="small",
                fontweight="normal" if i else "bold",
                arrowprops={"arrowstyle": "-", "color": "k", "lw": 0.6, "ls": ":", "relpos": (1 - is_right, 0.5)},
            )


def plot_network(
    source: Any,
    graph: nx.Graph,
    edges: str | None = None,
    nodes: str | None = None,
    measure: str = "birnbaum",
    pos: Mapping[Any, Any] | None = None,
    ax: Any = None,
    *,
    sources: Iterable[Any] | None = None,
    terminals: Iterable[Any] | None = None,
) -> Any:
    """Draw a graph coloured by importance, from a result or its ``importance``. The most important parts are named.

    A state that went into a function of ``pmr.networks`` is drawn at the edge or node that it stood for there. Others
    are matched by their coordinates, if those are the graph's edges, keys or nodes.

    Parameters
    ----------
    edges, nodes
        The names of the variables to draw. One that cannot be matched in those ways must follow ``list(graph.edges)``
        or ``list(graph.nodes)``, and by default is taken for either if it has that length.
    pos
        Node positions. By default the nodes' ``pos``, or ``lon`` and ``lat``, or else a computed layout.
    sources, terminals
        Nodes to mark. By default those of the event, or the graph's reservoirs, tanks and nodes with a ``supply``.

    Examples
    --------
    >>> ring = nx.cycle_graph(4)
    >>> with pm.Model():
    ...     up = pm.Bernoulli("up", [0.999, 0.999, 0.99, 0.9])
    ...     idata = pm.sample_rare(pmr.networks.disconnected(ring, up), random_seed=1)
    >>> figure = pmr.plot_network(idata, ring)
    """
    from matplotlib import cm, collections, colors

    table = importance_table(source)
    if "component" not in table.dims or table[checked_measure(table, measure)].dims != ("component",):
        raise ValueError("plot_network needs a measure of Bernoulli or Categorical components.")
    (on_edges, on_nodes), xy, number = (
        matched(table, graph, edges, nodes),
        _positions(graph, pos),
        {x: i for i, x in enumerate(graph)},
    )
    segments = xy[np.array([(number[a], number[b]) for a, b, *_ in graph.edges], int).reshape(-1, 2)]
    values = table[measure].values
    drawn = values[[*on_edges, *on_nodes]]
    scale = cm.ScalarMappable(colors.Normalize(0, drawn[np.isfinite(drawn)].max(initial=1e-300)), "YlOrRd")
    shares, [ax] = np.clip(np.nan_to_num(values) / scale.norm.vmax, 0, 1), axes_for(ax, size=(8, 6))
    is_small = len(graph) <= LABELLED_NODES
    ax.add_collection(collections.LineCollection(list(segments), colors="0.62", linewidths=1 if is_small else 0.7))
    ax.scatter(*xy.T, s=8 if is_small else 0.5, c="0.55", linewidths=0, zorder=2)
    ranked = [
        row
        for row in np.argsort(-shares, kind="stable").tolist()
        if shares[row] > VISIBLE and (row in on_edges or row in on_nodes)
    ]
    for row in ranked[::-1]:
        colour = scale.to_rgba(shares[row] * scale.norm.vmax)
        for edge in on_edges.get(row, ()):
            ax.plot(*segments[edge].T, color=colour, lw=1.5 + 3.5 * shares[row], solid_capstyle="round", zorder=4)
        for node in on_nodes.get(row, ()):
            ax.scatter(*xy[node], s=15 + 80 * shares[row], color=colour, edgecolors="0.3", linewidths=0.4, zorder=5)
    recorded = json.loads(table.attrs.get("marked", "{}"))
    for (role, (marker, fill)), given in zip(MARKERS.items(), (sources, terminals), strict=True):
        if (is_marked := _marked(graph, recorded, role, given)).any():
            area = np.clip(1500 / is_marked.sum(), 4, 110 if is_small else 60)
            ax.scatter(
                *xy[is_marked].T,
                s=area,
                marker=marker,
                color=fill,
                edgecolors="w",
                linewidths=0.4,
                zorder=3,
                label=role,
            )
            ax.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=2, frameon=False, fontsize="small")
    if top := ranked[:MOST_NAMED]:
        points = [segments[on_edges[row][0]].mean(axis=0) if row in on_edges else xy[on_nodes[row][0]] for row in top]
        _name(ax, np.array(points), table["name" if "name" in table.coords else "component"].values[top].tolist(), xy)
    for node in graph if is_small else ():
        ax.annotate(
            as_plain_text(node), xy[number[node]], xytext=(5, 5), textcoords="offset points", fontsize="x-small"
        )
    ax.set_aspect("equal", adjustable="datalim")
    ax.margins(0.2, 0.05)
    ax.set_axis_off()
    ax.figure.colorbar(scale, ax=ax, label=as_plain_text(measure.replace("_", " ")), shrink=0.7)
    return ax.figure
