"""The adapter that makes a kernel a PyMC step method."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator, get_value_vars_from_user_vars
from scipy import special

from pymc_rare.arrays import Array
from pymc_rare.kernels.base import Kernel, StepSizeKernel
from pymc_rare.model.lowering.variables import is_discrete
from pymc_rare.model.priors import is_categorical, prior_shape, prior_states
from pymc_rare.problem.ledger import Ledger
from pymc_rare.problem.marginals import CategoricalMarginals
from pymc_rare.problem.population import Population
from pymc_rare.problem.target import Context, Target
from pymc_rare.steps.density import Density, Point, Reference

FIRST_WINDOW = 50


@dataclass_state
class KernelStepState(StepMethodState):
    tune: bool
    _kernel: Any
    _reference: Any
    _window: Any
    _windows: int


class KernelStep(BlockedStep):
    """Moves its variables with a kernel that also serves ``sample_rare``.

    In ``pm.sample`` proposals keep a reference law: at first the prior, as nearly as a law of independent
    components can match it, and then what the tuning draws show.
    """

    stats_dtypes_shapes: dict[str, Any] = {"accepted": (np.float64, []), "scaling": (np.float64, [])}
    _state_class = KernelStepState
    #: Whether the kernel works on the states of discrete variables.
    _discrete = False
    #: The step size that the user fixed, if any.
    _size: list[float] | None = None

    def __init__(
        self,
        vars: Any = None,
        *,
        model: pm.Model | None = None,
        rng: Any = None,
        blocked: bool = True,
        initial_point: Point | None = None,
        compile_kwargs: Mapping[str, Any] | None = None,
    ) -> None:
        self._model = model = pm.modelcontext(model)
        self._explicit = vars is not None
        if vars is None:
            suits = is_categorical if self._discrete else lambda rv: not is_discrete(rv)
            vars = [rv for rv in model.free_RVs if suits(rv)] or model.free_RVs
        self.vars = get_value_vars_from_user_vars(vars, model)
        self._rvs = [model.values_to_rvs[value] for value in self.vars]
        if self._discrete and (continuous := [rv.name for rv in self._rvs if not is_discrete(rv)]):
            raise ValueError(self._refusal(continuous))
        self.blocked, self.rng, self.tune = blocked, get_random_generator(rng), True
        self._compile_kwargs = dict(compile_kwargs or {})
        # Nothing is compiled until the first step, since sample_rare needs none of it.
        self._compiled: tuple[Any, Reference, CategoricalMarginals] | None = None
        self.reset_tuning()

    @classmethod
    def _refusal(cls, names: Sequence[str]) -> str:
        return (
            f"{cls.__name__} moves between the states of discrete variables, and cannot move {', '.join(names)}. "
            f"Give each kind its own step, as in step=[pmr.{cls.__name__}([discrete]), pmr.ACS([continuous])]."
        )

    @abstractmethod
    def _make_kernel(self, columns: Array | None, dim: int) -> Kernel:
        """Return the kernel for these columns, or for all ``dim`` of them if None."""

    def reset_tuning(self) -> None:
        self._kernel: Kernel | None = None
        self._reference: Reference | None = None
        self._window: list[Array] = []
        self._windows = 0

    def _proposal_steps(self, states: int, prior: Array | None, size: int) -> Array:
        """Return the steps of the law that a discrete variable's states are proposed from: by default uniform."""
        return np.tile(special.ndtri(np.arange(1, states) / states), (size, 1))

    def _compile(self, point: Point) -> tuple[Any, Reference, CategoricalMarginals]:
        model, shapes, columns, steps, start = self._model, [], [], [], 0
        for rv, value in zip(self._rvs, self.vars, strict=True):
            size = np.size(point[value.name])
            if is_discrete(rv):
                columns.append(start + np.arange(size))
                steps.append(self._proposal_steps(*prior_states(model, rv), size))
                shapes.append((np.zeros(size), np.ones(size), np.ones(size, bool)))
            else:
                shapes.append(prior_shape(model, rv, np.asarray(point[value.name], float)))
            start += size
        logp = model.compile_fn(model.logp(), inputs=model.value_vars, on_unused_input="ignore", **self._compile_kwargs)
        return (
            logp,
            Reference(*map(np.concatenate, zip(*shapes, strict=True))),
            CategoricalMarginals.stack(columns, steps),
        )

    def step(self, point: Point) -> tuple[Point, list[dict[str, float]]]:
        self._compiled = self._compiled or self._compile(point)
        logp, prior, marginals = self._compiled
        problem = Density(logp, point, [value.name for value in self.vars], self._reference or prior, marginals)
        target = Target(Context(problem, Ledger(limit=2**62), self.rng))
        kernel = self._kernel or self._make_kernel(None, problem.dim)
        current = target.evaluate(problem.position(self.rng), np.zeros(1, int))
        gain = 2 / np.sqrt(4 + len(self._window)) if self.tune else 0.0
        moved, rate, self._kernel = kernel.step(target, current, 0.0, gain)
        new = point if np.array_equal(moved.u, current.u) else problem.at(moved.u[0])
        if self.tune:
            self._learn(target, problem, moved)
        return new, [{"accepted": rate, "scaling": kernel.scale if isinstance(kernel, StepSizeKernel) else np.nan}]

    def _learn(self, target: Target, problem: Density, moved: Population) -> None:
        """Refit the reference law at the end of each tuning window; each is twice as long as the last."""
        self._window.append(problem.reference.from_normal(moved.u[0]))
        if len(self._window) >= FIRST_WINDOW * 2**self._windows:
            fitted = problem.reference.refitted(np.array(self._window))
            keep = np.isin(np.arange(problem.dim), problem.discrete)
            self._reference = replace(
                fitted,
                **{key: np.where(keep, old, vars(fitted)[key]) for key, old in vars(problem.reference).items()},
            )
            self._window, self._windows = [], self._windows + 1
