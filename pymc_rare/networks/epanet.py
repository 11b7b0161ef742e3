"""Read the nodes and links of an EPANET model, of version 2.0 to 2.3. Its hydraulics are not read."""

import warnings
from collections import defaultdict
from os import PathLike
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np

from pymc_rare.networks.epanet_status import Links, pipe_status, pump_status, set_statuses
from pymc_rare.networks.epanet_text import Row, Sections, read_sections

_FOOT, _GALLON, _DAY = 0.3048, 3.785411784e-3, 86_400
#: Each unit of flow in m³/s. With the first five, lengths are in feet and diameters in inches.
_US_FLOWS = {
    "CFS": _FOOT**3,
    "GPM": _GALLON / 60,
    "MGD": 1e6 * _GALLON / _DAY,
    "IMGD": 4546.09 / _DAY,
    "AFD": 43_560 * _FOOT**3 / _DAY,
}
_FLOWS = _US_FLOWS | {
    "LPS": 1e-3,
    "LPM": 1e-3 / 60,
    "MLD": 1e3 / _DAY,
    "CMS": 1.0,
    "CMH": 1 / 3600,
    "CMD": 1 / _DAY,
    "SI": 1e-3,
}


def _flow_unit(options: list[Row]) -> str:
    unit = "GPM"  # EPANET's default.
    for row in (row for row in options if row.says(0, "UNIT")):
        if (unit := row.word(1, "value").upper()) not in _FLOWS:
            raise row.error(f"{unit!r} is no unit of flow. Use one of {', '.join(_FLOWS)}.")
    return unit


def _node(graph: nx.MultiGraph, row: Row, position: int = 0) -> str:
    if (name := row.word(position, "node")) not in graph:
        raise row.error(f"the node {name!r} is no junction, reservoir or tank. Add it, or correct its name.")
    return name


def _is_multiplier(graph: nx.MultiGraph, row: Row) -> bool:
    """Tell whether a row of [DEMANDS] is the older way to write the option DEMAND MULTIPLIER."""
    return row.says(0, "MULT") and row.words[0] not in graph


def _multiplier(graph: nx.MultiGraph, sections: Sections) -> float:
    """Return the factor on all demands. Of several, the last in the file holds."""
    # EPANET takes any option that starts with DEMAND for the multiplier, except DEMAND MODEL.
    given = [(row, 2) for row in sections["OPTIONS"] if row.says(0, "DEMA") and not row.says(1, "MODE")]
    given += [(row, 1) for row in sections["DEMANDS"] if _is_multiplier(graph, row)]
    if not given:
        return 1.0
    row, position = max(given, key=lambda entry: entry[0].line)
    if (multiplier := row.number(position, "multiplier")) < 0:
        raise row.error(f"the demand multiplier {multiplier:g} is negative. Correct it.")
    return multiplier


def _pattern_means(sections: Sections) -> dict[str, float]:
    """Return the mean factor of each pattern, and under "" that of a demand which names none."""
    steps: dict[str, list[float]] = defaultdict(list)
    for row in sections["PATTERNS"]:
        steps[row.words[0]] += [row.number(i, "factor") for i in range(1, len(row.words))]
    default = "1"
    for row in sections["OPTIONS"]:
        if row.says(0, "PATT") and len(row.words) > 1:
            default = row.words[1]
    means = {name: float(np.mean(own or 1)) for name, own in steps.items()}
    return means | {"": means.get(default, 1.0)}


def _add_demands(graph: nx.MultiGraph, sections: Sections, flow: float, notes: list[str]) -> None:
    """Those of [DEMANDS] replace a junction's own."""
    multiplier = _multiplier(graph, sections)
    means = _pattern_means(sections)
    listed = [row for row in sections["DEMANDS"] if not _is_multiplier(graph, row)]
    replaced = {row.words[0] for row in listed}
    own = [row for row in sections["JUNCTIONS"] if len(row.words) > 2 and row.words[0] not in replaced]
    for row, position in [*((row, 2) for row in own), *((row, 1) for row in listed)]:
        node = graph.nodes[_node(graph, row)]
        base = flow * row.number(position, "demand")
        if (pattern := "".join(row.words[position + 1 : position + 2])) not in means:
            raise row.error(f"the pattern {pattern!r} is not in [PATTERNS]. Add it, or correct its name.")
        if node["type"] == "Junction":
            node["demand"] += base
            node["mean_demand"] += base * multiplier * means[pattern]
        elif base:
            notes.append(row.located("only a junction has a demand in EPANET, so this one is left out. Move it."))
    if emitters := [row for row in sections["EMITTERS"] if row.number(1, "coefficient")]:
        problem = "the flow from emitters depends on pressure, and is no part of the demands. Add it under [DEMANDS]."
        notes.append(emitters[0].located(problem))


def _add_nodes(graph: nx.MultiGraph, sections: Sections) -> None:
    for kind in ("Junction", "Reservoir", "Tank"):
        for row in sections[f"{kind.upper()}S"]:
            if row.words[0] in graph:
                raise row.error(f"the node {row.words[0]!r} is listed twice. Rename one.")
            graph.add_node(row.words[0], type=kind, demand=0.0, mean_demand=0.0, pos=None)
    for row in sections["COORDINATES"]:
        if row.words[0] in graph:
            graph.nodes[row.words[0]]["pos"] = row.number(1, "x coordinate"), row.number(2, "y coordinate")


def _link_attributes(kind: str, row: Row, length: float, diameter: float) -> dict[str, Any]:
    """Describe a pipe, pump or valve. ``length`` and ``diameter`` are the file's units of those, in metres."""
    ends = row.words[1], row.words[2]
    if kind == "Pump":
        return {"status": pump_status(row), "one_way": ends}
    if kind == "Valve":
        return {"status": "Active", "diameter": diameter * row.number(3, "diameter")}
    size = {"length": length * row.number(3, "length"), "diameter": diameter * row.number(4, "diameter")}
    status = pipe_status(row)
    return {"status": "Open", **size, "one_way": ends} if status == "CV" else {"status": status, **size}


def _add_links(graph: nx.MultiGraph, sections: Sections, length: float, diameter: float) -> Links:
    links = {}
    for kind in ("Pipe", "Pump", "Valve"):
        for row in sections[f"{kind.upper()}S"]:
            if (name := row.words[0]) in links:
                raise row.error(f"the link {name!r} is listed twice. Rename one.")
            ends = _node(graph, row, 1), _node(graph, row, 2)
            graph.add_edge(*ends, name, type=kind, **_link_attributes(kind, row, length, diameter))
            links[name] = graph.edges[(*ends, name)]
    return links


def read_epanet(path: str | PathLike[str], *, encoding: str | None = None) -> nx.MultiGraph:
    """Read an EPANET ``.inp`` file as an undirected multigraph, in SI units.

    Nodes have ``type`` (Junction, Tank or Reservoir), ``demand`` (the base demand), ``mean_demand`` (that times the
    mean of its pattern and the demand multiplier) and ``pos``, which is None without coordinates.

    Edges are keyed by their names, and have ``type`` (Pipe, Pump or Valve), ``status`` at the start, and ``length`` and
    ``diameter`` where they apply. A pump or a pipe with a check valve has ``one_way``, its (from, to).
    Closed links are included: see ``closed`` of ``demand_cut_off``. Control valves pass both ways, since operators can
    open them. Of the controls and rules, only controls that act at time 0 are read.

    Parameters
    ----------
    encoding
        The code page, for a file that is not UTF-8 or UTF-16 and has names outside ASCII.

    Examples
    --------
    >>> from importlib.resources import files
    >>> water = pmr.networks.read_epanet(files("wntr") / "library/networks/Net3.inp")
    >>> len(water.edges), water.nodes["River"]["type"]
    (119, 'Reservoir')
    """
    path = Path(path)
    sections = read_sections(path, encoding)
    unit = _flow_unit(sections["OPTIONS"])
    graph = nx.MultiGraph()
    notes: list[str] = []
    _add_nodes(graph, sections)
    _add_demands(graph, sections, _FLOWS[unit], notes)
    links = _add_links(graph, sections, *((_FOOT, 0.0254) if unit in _US_FLOWS else (1.0, 1e-3)))
    if not links:
        raise ValueError(f"{path.name} has no pipes, pumps or valves. Is it an EPANET .inp file?")
    set_statuses(links, sections, notes)
    for note in dict.fromkeys(notes):
        warnings.warn(note, stacklevel=2)
    return graph
