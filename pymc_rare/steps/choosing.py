"""From the ``step=`` argument of ``sample_rare`` to a kernel."""

from typing import Any

import numpy as np
import pymc as pm

from pymc_rare.arrays import Array
from pymc_rare.kernels.acs import ACSKernel
from pymc_rare.kernels.base import Kernel
from pymc_rare.kernels.compound import CompoundKernel
from pymc_rare.kernels.portfolio import PortfolioKernel
from pymc_rare.model.compiled import CompiledProblem
from pymc_rare.steps.base import KernelStep
from pymc_rare.steps.methods import ACS, CategoricalGibbs, IndependentMH, LimitingGaussian, ModifiedMetropolis

STEPS: dict[str, type[KernelStep]] = {
    step.name: step for step in (ACS, LimitingGaussian, ModifiedMetropolis, IndependentMH, CategoricalGibbs)
}


def find_steps(model: pm.Model, step: Any) -> list[KernelStep]:
    """Check ``step=``, and return its step methods."""
    if step is None:
        return []
    if isinstance(step, list | tuple) or hasattr(step, "methods"):
        steps = [found for part in getattr(step, "methods", step) for found in find_steps(model, part)]
        names = [value.name for found in steps if found._explicit for value in found.vars]
        if repeated := {name for name in names if names.count(name) > 1}:
            raise ValueError(f"{', '.join(sorted(repeated))} has more than one step method. Give each variable one.")
        return steps
    if isinstance(step, str) and step in STEPS or isinstance(step, type) and step in STEPS.values():
        step = STEPS.get(step, step)(model=model)  # type: ignore[arg-type]
    if not isinstance(step, KernelStep):
        raise ValueError(
            f"Unknown step {step!r}. Use one of {', '.join(map(repr, STEPS))}, or one of pymc_rare's step methods."
        )
    if any(value not in model.value_vars for value in step.vars):
        raise ValueError(f"This {type(step).__name__} was made for another model. Make it inside this one.")
    return [step]


def make_kernel(steps: list[KernelStep], problem: CompiledProblem, fitted: bool = False) -> Kernel:
    """Give each step its columns. Those that none is given go to the steps without ``vars``, or to aCS.

    Without any step, ``fitted`` asks for the portfolio. Its proposals are for continuous columns, so it needs one.
    """
    if fitted and not steps and len(problem.marginals) < problem.dim:
        return PortfolioKernel()
    free = np.ones(problem.dim, bool)
    kernels = []
    for step in sorted(steps, key=lambda step: (not step._explicit, not step._discrete)):
        if step._explicit:
            columns = np.concatenate([problem.columns.of(rv.name) for rv in step._rvs])
        elif step._discrete and len(steps) > 1:
            columns = problem.discrete[free[problem.discrete]]
        else:
            columns = np.flatnonzero(free)
        if step._discrete:
            _check_states(step, columns, problem)
        if len(columns):
            everything = np.array_equal(columns, np.arange(problem.dim))
            kernels.append(step._make_kernel(None if everything else columns, problem.dim))
            free[columns] = False
    if free.any():
        kernels.append(ACSKernel(columns=None if free.all() else np.flatnonzero(free)))
    return kernels[0] if len(kernels) == 1 else CompoundKernel(tuple(kernels))


def _check_states(step: KernelStep, columns: Array, problem: CompiledProblem) -> None:
    def owners(allowed: Array) -> list[str]:
        others = np.setdiff1d(columns, allowed)
        blocks = [b for b in problem.columns.blocks if np.isin(problem.columns.positions([b.normals]), others).any()]
        return list(dict.fromkeys(block.owner or "an unnamed variable" for block in blocks))

    if continuous := owners(problem.discrete):
        raise ValueError(step._refusal(continuous))
    if isinstance(step, IndependentMH) and (dependent := owners(problem.marginals.columns)):
        raise ValueError(
            f"IndependentMH proposes from fixed probabilities over a few states, which {', '.join(dependent)} "
            "does not have. Use step='gibbs'."
        )
