"""Read the tables of a MATPOWER case, from a ``.m`` or a ``.mat`` file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy import io

from pymc_rare.arrays import Array
from pymc_rare.networks.case import READ_COLUMNS, Tables
from pymc_rare.networks.matlab import NotUnderstood, Script
from pymc_rare.networks.text import check_size, decode


def _columns(names: str, *numbers: int) -> dict[str, int]:
    return dict(zip(names.split(), numbers, strict=True))


#: What MATPOWER's functions of these names return, in order.
DEFINITIONS = {
    "idx_bus": _columns(
        "PQ PV REF NONE BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN",
        *range(1, 5), *range(1, 18),
    ),
    "idx_brch": _columns(
        "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS PF QF PT QT MU_SF MU_ST ANGMIN ANGMAX "
        "MU_ANGMIN MU_ANGMAX",
        *range(1, 12), *range(14, 20), 12, 13, 20, 21,
    ),
    "idx_gen": _columns(
        "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN MU_PMAX MU_PMIN MU_QMAX MU_QMIN PC1 PC2 QC1MIN QC1MAX "
        "QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF",
        *range(1, 11), *range(22, 26), *range(11, 22),
    ),
    "idx_cost": _columns("PW_LINEAR POLYNOMIAL MODEL STARTUP SHUTDOWN NCOST COST", 1, 2, *range(1, 6)),
}  # fmt: skip
#: The fields for a user's own constraints, limits on interfaces, and reserves.
OTHER_CONSTRAINTS = "A", "if", "reserves"


def _from_script(path: Path) -> dict[str, Any]:
    try:
        script = Script(decode(path, fallback="latin-1"), DEFINITIONS)  # Only comments and names can be outside ASCII.
    except NotUnderstood as error:
        raise ValueError(
            f"{path.name}, line {error.line}: {error.problem}. Correct it, or load the case in MATPOWER and write it "
            "out with savecase."
        ) from None
    # The first version of the format returns each table by itself.
    prefix = "" if len(script.outputs) > 1 else f"{script.outputs[0] if script.outputs else 'mpc'}."
    return {name.removeprefix(prefix): x for name, x in script.variables.items() if name.startswith(prefix)}


def _from_binary(path: Path) -> Mapping[str, Any]:
    check_size(path)
    try:
        content = io.loadmat(path, simplify_cells=True)
    except Exception as error:
        raise ValueError(
            f"{path.name} is not a readable .mat file ({error}). In MATLAB, save it with savecase or with save -v7."
        ) from error
    cases = {name: x for name, x in content.items() if isinstance(x, dict) and "bus" in x}
    if len(cases) > 1 and "mpc" not in cases:
        raise ValueError(f"{path.name} holds several cases, {', '.join(cases)}. Save the one that you want as mpc.")
    return cases.get("mpc", next(iter(cases.values()), content))


def _matrix(found: Mapping[str, Any], name: str, path: Path) -> Array:
    value = np.atleast_2d(found[name]) if isinstance(found.get(name), np.ndarray | float | int) else None
    if value is None or value.dtype.kind not in "biuf" or name == "baseMVA" and value.size != 1:
        raise ValueError(
            f"{path.name} is not a readable MATPOWER case: mpc.{name} is missing or not numeric. It needs the number "
            "mpc.baseMVA and the tables mpc.bus, mpc.gen and mpc.branch."
        )
    return value.astype(float) if value.size else np.zeros((0, max(READ_COLUMNS[name]) + 1))


def _names(cells: Any, count: int) -> list[str]:
    """Return the first text of each row of a cell array, if it has a row for each component."""
    rows = list(cells) if isinstance(cells, list | np.ndarray) else []
    rows = list(rows[0]) if len(rows) == 1 and isinstance(rows[0], list) and count > 1 else rows
    names = [row[0] if isinstance(row, list | np.ndarray) and len(row) else row for row in rows]
    return [" ".join(x.split()) if isinstance(x, str) else "" for x in names] if len(names) == count else []


def read_tables(path: Path) -> Tables:
    found = _from_binary(path) if path.suffix.lower() == ".mat" else _from_script(path)
    found = {"dcline": np.zeros((0, 0))} | dict(found)
    base, bus, gen, branch, dcline = (_matrix(found, name, path) for name in ("baseMVA", *READ_COLUMNS))
    names = (_names(found.get(f"{name}_name"), len(x)) for name, x in (("bus", bus), ("gen", gen), ("branch", branch)))
    given = {name.partition(".")[0] for name in found}
    unread = [f"mpc.{name}" for name in OTHER_CONSTRAINTS if name in given]
    bus_names, unit_names, branch_names = names
    return Tables(path.name, base.item(), bus, gen, branch, dcline, bus_names, unit_names, branch_names, unread)
