"""Read a MATPOWER case."""

import re
import tempfile
import warnings
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np
from scipy import sparse

from pymc_rare.arrays import Array
from pymc_rare.extras import need
from pymc_rare.networks.text import decode

_COLUMNS = {"bus": 5, "gen": 9, "branch": 11}


@dataclass(frozen=True)
class Case:
    """What a DC model needs of a case, in MW and radians. Buses are positions in the bus table."""

    numbers: Array  #: Each bus's number in the file.
    demand: Array
    generation: Array  #: The most that each bus can generate.
    dispatch: Array  #: What it generates in the case file.
    generator_buses: Array
    tails: Array
    heads: Array
    in_service: Array
    reactance: Array
    susceptance: Array  #: MW per radian.
    shift: Array
    capacity: Array

    def incidence(self) -> sparse.csr_array:
        """Return the matrix from bus angles to the angle across each branch."""
        rows = np.tile(np.arange(len(self.tails)), 2)
        entries = np.repeat([1.0, -1.0], len(self.tails)), (rows, np.append(self.tails, self.heads))
        return sparse.csr_array(entries, shape=(len(self.tails), len(self.numbers)))


def _tables(path: Path) -> tuple[float, Array, Array, Array]:
    frames = need("matpowercaseframes", "power")
    text = decode(path, fallback="latin-1")  # Only comments and names can be outside ASCII.
    code = re.sub(r"%.*", "", text)
    if found := re.search(r"^\s*(mpc\.(bus|gen|branch|baseMVA)\s*\(.*|mpc\s*=\s*\w+\(.*)", code, re.M):
        raise ValueError(
            f"{path.name} changes its tables with MATLAB code, which cannot be run here: `{found[1].strip()}`. "
            "Load it in MATPOWER and write it out with savecase."
        )
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        clean = Path(folder, "case.m")
        clean.write_text(code.encode("ascii", "replace").decode())
        try:
            case = frames.CaseFrames(str(clean))
            tables = [getattr(case, name).to_numpy(float)[:, :width] for name, width in _COLUMNS.items()]
            base = float(case.baseMVA)
        except Exception as error:
            raise ValueError(
                f"{path.name} is not a readable MATPOWER case ({type(error).__name__}: {error}). It needs "
                "mpc.baseMVA and the numeric tables mpc.bus, mpc.gen and mpc.branch."
            ) from error
    for (name, width), table in zip(_COLUMNS.items(), tables, strict=True):
        if table.shape[1] < width or np.isnan(table).any():
            row = np.isnan(table).any(axis=1).argmax() + 1
            raise ValueError(f"Row {row} of mpc.{name} in {path.name} lacks a number in its first {width} columns.")
    return base, tables[0], tables[1], tables[2]


def _base_flows(case: Case, injection: Array, reference: Array) -> Array:
    """Solve the DC power flow of the case as it stands. Each island's reference bus takes up its imbalance."""
    across, weight = case.incidence(), case.susceptance * case.in_service
    live = abs(across[case.in_service])
    _, island = sparse.csgraph.connected_components(live.T @ live)
    order = np.lexsort((case.generation <= 0, ~reference))
    free = np.setdiff1d(np.arange(len(island)), order[np.unique(island[order], return_index=True)[1]])
    laplacian = (across.T @ sparse.diags_array(weight) @ across).tocsc()
    angle = np.zeros(len(island))
    angle[free] = sparse.linalg.spsolve(laplacian[free][:, free], (injection + across.T @ (weight * case.shift))[free])
    return weight * (across @ angle - case.shift)


def read_case(path: str | PathLike[str]) -> Case:
    path = Path(path)
    base, bus, gen, branch = _tables(path)
    position = {number: i for i, number in enumerate(bus[:, 0])}
    if len(position) < len(bus):
        raise ValueError(f"Bus numbers repeat in {path.name}. Give every row of mpc.bus its own.")

    def positions(numbers: Array, table: str) -> Array:
        for row, number in enumerate(numbers, 1):
            if number not in position:
                raise ValueError(f"Row {row} of mpc.{table} in {path.name} names bus {number:g}, which mpc.bus lacks.")
        return np.array([position[number] for number in numbers], dtype=np.int64)

    connected = bus[:, 1] != 4
    at, tails, heads = (
        positions(gen[:, 0], "gen"),
        positions(branch[:, 0], "branch"),
        positions(branch[:, 1], "branch"),
    )
    running = (gen[:, 7] > 0) & connected[at]
    in_service = (branch[:, 10] > 0) & connected[tails] & connected[heads]
    reactance = branch[:, 3] * np.where(branch[:, 8] == 0, 1, branch[:, 8])
    if len(zero := np.flatnonzero(in_service & (reactance == 0))):
        raise ValueError(f"Row {zero[0] + 1} of mpc.branch in {path.name} has no reactance. Give it a small one.")
    case = Case(
        numbers=bus[:, 0].astype(int),
        demand=np.maximum(bus[:, 2], 0) * connected,
        generation=np.bincount(at, np.maximum(gen[:, 8], 0) * running, len(bus)),
        dispatch=np.bincount(at, gen[:, 1] * running, len(bus)),
        generator_buses=np.unique(at[running]),
        tails=tails,
        heads=heads,
        in_service=in_service,
        reactance=reactance,
        susceptance=base / np.where(reactance == 0, np.inf, reactance),
        shift=np.radians(branch[:, 9]),
        capacity=np.where(branch[:, 5] > 0, branch[:, 5], np.inf),
    )
    if not case.demand.any():
        raise ValueError(f"{path.name} has no load, so no share of it can be shed.")
    if not branch[:, 5].any():
        flows = np.abs(_base_flows(case, case.dispatch - bus[:, 2] - bus[:, 4], bus[:, 1] == 3))
        case.capacity[:] = np.where(flows < 1e-8, np.inf, 2 * flows)
    return case
