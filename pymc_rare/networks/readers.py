"""Graphs from tables of nodes and edges."""

import re
import unicodedata
import warnings
from collections.abc import Callable, Collection, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import networkx as nx

from pymc_rare.networks.tables import Header, Table, heading

_ENDS = {
    "from": (
        "from",
        "source",
        "from_node",
        "from_bus",
        "start",
        "start_node",
        "node1",
        "u",
        "bus0",
        "fbus",
        "init_node",
    ),
    "to": ("to", "target", "to_node", "to_bus", "end", "end_node", "node2", "v", "bus1", "tbus", "term_node"),
}
_NODE_ID = {"id": ("id", "node", "node_id", "bus", "name")}
_WHOLE = re.compile(r"(-?(?:0|[1-9]\d*))[.,]0{1,2}")
_NO_ID = re.compile(r"[\[(]?[-–—][\])]?|#N/A")
_TOTAL = re.compile(r"(grand |sub-?)?(totals?|sum|summe|gesamt|totale|totaal|suma|somme|average|mean):?", re.IGNORECASE)
_ALWAYS_TEXT = ("id", "name", "label", "type", "from", "to")


def _edge_header(ends: Sequence[str] | None) -> Header:
    if ends is not None and (isinstance(ends, str) or len(ends) != 2 or len({heading(str(end)) for end in ends}) < 2):
        raise ValueError(f"ends must be the names of two columns, such as ('bus0', 'bus1'), not {ends!r}.")
    columns = _ENDS if ends is None else {key: (heading(str(end)),) for key, end in zip(_ENDS, ends, strict=True)}
    return Header(columns, "sheet", "Name the two columns of an edge's ends with ends=.")


def _one_spelling(listed: Collection[Any], ends: Collection[Any]) -> Callable[[Any], Any]:
    """Return what writes 1.0 as 1, if the tables have both and the table of nodes does not tell them apart."""

    def plain(node: Any) -> Any:
        return whole[1] if (whole := _WHOLE.fullmatch(node or "")) else node

    def has_both(ids: set[Any]) -> bool:
        return len(set(map(plain, ids))) < len(ids)

    return plain if has_both({*listed, *ends}) and not has_both(set(listed)) else lambda node: node


def _check_isolated(graph: nx.MultiGraph, name: str) -> None:
    """Drop a row of totals, and warn of other nodes without edges."""
    isolated = list(nx.isolates(graph))
    if totals := list(filter(_TOTAL.fullmatch, isolated)):
        graph.remove_nodes_from(totals)
        warnings.warn(
            f"{name}: the row {totals[0]!r} is no end of any edge, and was left out as a total.", stacklevel=3
        )
    if others := [node for node in isolated if node not in totals]:
        warnings.warn(
            f"{name}: no edge reaches {', '.join(map(repr, others[:5]))}{' and others' * (len(others) > 5)}, so the "
            "network is disconnected with nothing failed. Delete those rows, or add their edges.",
            stacklevel=3,
        )


def _check_spellings(graph: nx.MultiGraph, name: str) -> None:
    """Warn of two nodes that differ only as a slip of the hand would make them."""
    seen: dict[str, str] = {}
    for node in graph:
        plain = unicodedata.normalize("NFKC", node).casefold().rstrip(".")
        if (other := seen.setdefault(plain, node)) != node:
            warnings.warn(
                f"{name}: {other!r} and {node!r} were read as two nodes. If they are one, spell them alike. If they "
                "are two, list both in a table of nodes.",
                stacklevel=3,
            )
            return


def read_csv(
    edges: str | PathLike[str],
    nodes: str | PathLike[str] | None = None,
    *,
    directed: bool = False,
    encoding: str | None = None,
    decimal: str | None = None,
    text: Collection[str] = (),
    ends: Sequence[str] | None = None,
    sheet: str | None = None,
    node_sheet: str | None = None,
) -> nx.MultiGraph:
    """Read a multigraph from tables in CSV files or .xlsx workbooks.

    Node ids stay text, so 007 and 7 differ, but 1.0 beside 1 is the same node. Other columns become attributes with
    lower-case names, as numbers or booleans where they hold those. Merged cells give their value to each of their rows.
    An ``id`` column of the edge table gives the edge keys.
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
        Columns to keep as text although they look like numbers or truth values.
    ends
        The names of the two columns that hold an edge's ends, if they are others.
    sheet, node_sheet
        The sheets of the two tables, if their columns do not tell.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("pipes.csv").write_text("from,to,length\\nwell,mill,120\\nmill,farm,80\\n")
    >>> list(pmr.networks.read_csv("pipes.csv").nodes)
    ['well', 'mill', 'farm']
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    as_text = {*_ALWAYS_TEXT, *(name.casefold() for name in ([text] if isinstance(text, str) else text))}
    graph = nx.MultiDiGraph() if directed else nx.MultiGraph()
    header, listed = _edge_header(ends), {}
    if nodes is not None:
        node_header = Header(_NODE_ID, "node_sheet", "Call the column of the nodes' names id.", header)
        node_table = Table.read(Path(nodes), node_header, encoding, node_sheet)
        listed = node_table.values(as_text, decimal)
    table, keys = Table.read(Path(edges), header, encoding, sheet), set()
    rows = table.values(as_text, decimal)
    spelled = _one_spelling(
        [x.get("id") for x in listed.values()], [x.get(end) for x in rows.values() for end in _ENDS]
    )
    for row, values in listed.items():
        if (node := spelled(values.pop("id", None))) is None or node in graph:
            raise node_table.error(row, "it has no id." if node is None else f"the node {node!r} is listed twice.")
        graph.add_nodes_from([(node, values)])
    last = max(rows)
    for row, values in rows.items():
        pair, key = [spelled(values.pop(end, None)) for end in _ENDS], values.pop("id", None)
        if any(end is None or _NO_ID.fullmatch(end) for end in pair):
            raise table.error(row, "an edge needs both its ends. Fill them in, or delete the row.")
        if (
            row == last
            and len(rows) > 1
            and _TOTAL.fullmatch(str(key or pair[0]))
            and not all(end in graph for end in pair)
        ):
            raise table.error(
                row, "this looks like a row of totals, and no edge. Delete it, or move it up if it is one."
            )
        if nodes is not None and (unknown := [end for end in pair if end not in graph]):
            raise table.error(row, f"the node {unknown[0]!r} is not in {node_table.name}.")
        if key is not None and key in keys:
            raise table.error(row, f"the edge id {key!r} is used twice. Give parallel edges different ids.")
        keys.add(key)
        graph.add_edges_from([(*pair, key, values)])
    if nodes is not None:
        _check_isolated(graph, node_table.name)
    else:
        _check_spellings(graph, table.name)
    return graph
