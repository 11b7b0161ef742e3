"""Imports run one way, as docs/architecture.md draws them."""

import ast
from pathlib import Path

import networkx as nx
import pytest

import pymc_rare as pmr

ROOT = Path(pmr.__path__[0])
SHARED = {"arrays", "checks", "extras", "faults", "tags", "compat"}
#: The parts that see a model only as a Problem.
ALGORITHMS = [
    "problem",
    "kernels",
    "estimates",
    "engine",
    "smc",
    "importance_sampling",
    "design_points",
    "methods",
    "posterior_sampling",
    "surrogates",
    "decision_diagrams",
]
#: What each part may import, beside SHARED and whatever those parts may.
MAY_IMPORT = {
    **dict.fromkeys(SHARED, []),
    "problem": [],
    "kernels": ["problem"],
    "estimates": ["problem"],
    "engine": ["kernels", "estimates"],
    "smc": ["engine"],
    "design_points": ["engine"],
    "importance_sampling": ["smc"],
    "posterior_sampling": ["smc"],
    "methods": ["importance_sampling", "design_points", "posterior_sampling", "surrogates"],
    "surrogates": ["smc"],
    "decision_diagrams": [],
    "model": ["problem", "decision_diagrams"],
    "fault_trees": ["model"],
    "simulators": ["model"],
    "networks": ["simulators"],
    "paths": ["model"],
    "steps": ["model", "kernels"],
    "runtime": ["simulators", "engine"],
    "results": ["simulators", "surrogates"],
    "arguments": ["methods", "steps", "runtime"],
    "call_budget": ["arguments", "results"],
    "exact_route": ["arguments"],
    "sampling": ["call_budget", "exact_route"],
    "questions": ["sampling"],
}


def name_of(path):
    return ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__")


def imported_by(path, modules):
    """Yield every module that a file imports, inside functions and under TYPE_CHECKING too."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            for alias in node.names:
                yield inner if (inner := f"{node.module}.{alias.name}") in modules else node.module


@pytest.fixture(scope="module")
def imports():
    modules = {name_of(path): path for path in ROOT.rglob("*.py") if path != ROOT / "__init__.py"}
    return [(name, other) for name, path in modules.items() for other in imported_by(path, modules)]


def between(imports, package):
    """Return the graph of imports between the direct members of a package."""
    prefix = package + "."
    inside = [pair for pair in imports if all(name.startswith(prefix) for name in pair)]
    members = (tuple(name.removeprefix(prefix).partition(".")[0] for name in pair) for pair in inside)
    return nx.DiGraph([(a, b) for a, b in members if a != b])


def test_each_part_imports_only_what_lies_below_it(imports):
    allowed, found = nx.DiGraph(MAY_IMPORT), between(imports, "pymc_rare")
    assert nx.is_directed_acyclic_graph(allowed) and set(found) == set(allowed)
    assert [(a, b) for a, b in found.edges if b not in SHARED | nx.descendants(allowed, a)] == []
    assert [name for name, other in imports if other == "pymc_rare"] == []


def test_no_package_has_a_circle_among_its_members(imports):
    packages = [name_of(path) for path in ROOT.rglob("__init__.py")]
    assert "pymc_rare.model.lowering" in packages
    assert [(name, circle) for name in packages for circle in nx.simple_cycles(between(imports, name))] == []


def test_algorithms_know_nothing_of_graphs(imports):
    graphs = ("pymc.", "pytensor.", "arviz.", "xarray.", "pymc_rare.compat.")
    found = [(a, b) for a, b in imports if a.split(".")[1] in ALGORITHMS and f"{b}.".startswith(graphs)]
    assert found == []


def test_only_the_reader_of_checkpoints_imports_their_old_names(imports):
    assert {a for a, b in imports if b == "pymc_rare.runtime.migrations"} == {"pymc_rare.runtime.checkpoint"}
