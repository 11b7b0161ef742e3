"""Graphs from EPANET models and from tables of nodes and edges."""

import tempfile
import warnings
from collections.abc import Collection
from os import PathLike
from pathlib import Path

import networkx as nx

from pymc_rare.extras import need
from pymc_rare.networks.tables import Table
from pymc_rare.networks.text import decode

_ENDS = {
    "from": ("from", "source", "from_node", "from_bus", "start", "start_node", "node1", "u"),
    "to": ("to", "target", "to_node", "to_bus", "end", "end_node", "node2", "v"),
}
_NODE_ID = {"id": ("id", "node", "node_id", "bus", "name")}
_ALWAYS_TEXT = ("id", "name", "label", "type", "from", "to")


def read_csv(
    edges: str | PathLike[str],
    nodes: str | PathLike[str] | None = None,
    *,
    directed: bool = False,
    encoding: str | None = None,
    decimal: str | None = None,
    text: Collection[str] = (),
) -> nx.MultiGraph:
    """Read a multigraph from CSV tables.

    Node ids stay text, so 007 and 7 differ. Other columns become attributes with lower-case names, as numbers
    where they hold numbers. An ``id`` column of the edge table gives the edge keys. Note that
    ``list(graph.edges)``, which state vectors follow, is not in the order of the rows.

    Parameters
    ----------
    edges
        A table with the columns ``from`` and ``to``, or ``source`` and ``target``.
    nodes
        A table with the column ``id``. If given, it must list every end of an edge.
    encoding
        The code page, for a file that is not UTF-8 or UTF-16.
    decimal
        ``"."`` or ``","``, for a file whose numbers do not show which.
    text
        Columns to keep as text although they look like numbers.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    as_text = {*_ALWAYS_TEXT, *(name.casefold() for name in ([text] if isinstance(text, str) else text))}
    graph = nx.MultiDiGraph() if directed else nx.MultiGraph()
    if nodes is not None:
        table = Table.read(Path(nodes), _NODE_ID, encoding)
        for row, values in table.values(as_text, decimal).items():
            if (node := values.pop("id", None)) is None or node in graph:
                raise table.error(row, "it has no id." if node is None else f"the node {node!r} is listed twice.")
            graph.add_nodes_from([(node, values)])
    table, keys = Table.read(Path(edges), _ENDS, encoding), set()
    for row, values in table.values(as_text, decimal).items():
        ends, key = [values.pop(end, None) for end in _ENDS], values.pop("id", None)
        if None in ends:
            raise table.error(row, "an edge needs both its ends. Fill them in, or delete the row.")
        if nodes is not None and (unknown := [end for end in ends if end not in graph]):
            raise table.error(row, f"the node {unknown[0]!r} is not in {Path(nodes).name}.")
        if key is not None and key in keys:
            raise table.error(row, f"the edge id {key!r} is used twice. Give parallel edges different ids.")
        keys.add(key)
        graph.add_edges_from([(*ends, key, values)])
    return graph


def read_epanet(path: str | PathLike[str], *, encoding: str | None = None) -> nx.MultiGraph:
    """Read an EPANET ``.inp`` file as an undirected multigraph, in SI units.

    Nodes have ``type`` (Junction, Tank or Reservoir), ``demand`` (the base demand) and ``pos``. Edges are keyed
    by their names, and have ``type`` (Pipe, Pump or Valve), ``status`` at the start, and ``length`` and
    ``diameter`` where they apply. Closed links are included, since operators can open them.
    """
    wntr, path = need("wntr", "water"), Path(path)
    content = decode(path, encoding)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        clean = Path(folder, "network.inp")
        clean.write_text(content, encoding="utf-8")
        try:
            network = wntr.network.WaterNetworkModel(str(clean))
        except Exception as error:
            cause = f"{error} {error.__cause__ or ''}".replace(str(clean), path.name).strip()
            raise ValueError(f"{path.name} is not a readable EPANET model: {cause}") from error
    graph = nx.MultiGraph()
    for name, node in network.nodes():
        demand = sum(entry.base_value for entry in getattr(node, "demand_timeseries_list", ()))
        graph.add_node(name, type=node.node_type, demand=float(demand), pos=tuple(node.coordinates))
    for name, link in network.links():
        sizes = {key: getattr(link, key) for key in ("length", "diameter") if hasattr(link, key)}
        graph.add_edge(
            link.start_node_name,
            link.end_node_name,
            name,
            type=link.link_type,
            status=str(link.initial_status),
            **sizes,
        )
    if not graph.number_of_edges():
        raise ValueError(f"{path.name} has no pipes, pumps or valves. Is it an EPANET .inp file?")
    return graph
