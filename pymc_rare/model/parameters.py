"""Separate some variables of a model, its parameters, from the rest."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_rare.arrays import Array
from pymc_rare.model.compiled import CompiledProblem
from pymc_rare.model.lowering.variables import free_ancestors


def find_variables(model: pm.Model, given: Any, role: str, free_only: bool = True) -> list[Variable]:
    """Look up variables that are given by name or as themselves."""
    allowed = {x.name: x for x in (model.free_RVs if free_only else model.named_vars.values())}
    names = [getattr(x, "name", x) for x in (given if isinstance(given, list | tuple) else [given])]
    if unknown := [name for name in names if name not in allowed] or not names:
        raise ValueError(f"{role} must be among {', '.join(allowed)}; got {unknown if names else 'none'}.")
    return [allowed[name] for name in dict.fromkeys(names)]


def held_fixed(
    model: pm.Model, event: Variable, parameters: Sequence[Variable], tied: Sequence[Variable] = ()
) -> list[Variable]:
    """Return the free variables that must stay fixed with the parameters: their parents, and what data inform.

    ``tied`` are others that cannot be drawn afresh, such as those that have only a density.

    If one of those reaches the event by another way, fixing it would change what is being conditioned on.
    """
    fixed = free_ancestors(model, [*parameters, *tied, *model.observed_RVs, *model.potentials])
    reaching = set(ancestors([event], blockers=[*parameters, *model.observed_RVs]))
    if extra := [rv.name for rv in fixed if rv in reaching and rv not in parameters]:
        raise ValueError(
            f"Add {', '.join(extra)} to the parameters. The event uses that directly, and it is tied to the "
            "parameters as a parent, by the data or by its density, so it cannot be drawn afresh for fixed values "
            "of them."
        )
    return fixed


def parameter_columns(model: pm.Model, event: Variable, problem: CompiledProblem, names: Sequence[str]) -> Array:
    """Return the columns that must stay fixed to hold the named variables fixed."""
    tied = [rv for rv in model.free_RVs if np.isin(problem.columns.of(rv.name), problem.informed).any()]
    fixed = held_fixed(model, event, find_variables(model, names, "parameters"), tied)
    return np.unique(np.concatenate([problem.columns.of(rv.name) for rv in fixed]))
