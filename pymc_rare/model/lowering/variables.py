"""Translate a model's variables, and gather what conditions them into one log weight."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.distributions.transforms import log_exp_m1
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.transforms import IntervalTransform, LogOddsTransform, LogTransform
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.graph.traversal import ancestors

from pymc_rare.arrays import Array
from pymc_rare.model.graph.basic import constant, cut_loose, is_constant, rewritten, typical
from pymc_rare.model.lowering.base import Lowering, NoTransport, is_random

#: The centre and width of a variable's unconstrained value.
Scale = tuple[Array, Array]


def is_discrete(variable: Variable) -> bool:
    return not variable.type.dtype.startswith("float")


def evidence_of(model: pm.Model) -> list[Variable]:
    """Return all that weights the prior: variables confined by a transform, observed ones, and potentials."""
    return [*(rv for rv in model.free_RVs if changes_law(model, rv)), *model.observed_RVs, *model.potentials]


def free_ancestors(model: pm.Model, outputs: Sequence[Variable], given: Iterable[Variable] = ()) -> list[Variable]:
    """Return the free variables that expressions depend on, each after its parents."""
    found = set(ancestors(outputs, blockers=list(given))) - set(given)
    free = [rv for rv in model.free_RVs if rv in found]
    if len(free) > 1 and any(rv in set(ancestors(x.owner.inputs)) for x, rv in zip(free, free[1:], strict=False)):
        free.sort(key=lambda rv: sum(1 for _ in ancestors([rv])))
    return free


def _usual_transform(op: Op, rv: Variable) -> Any:
    """Return the transform that PyMC gives a draw of this Op if the user names none, by asking an empty model."""
    outputs = [output.type() for output in rv.owner.outputs]
    stand_in = Apply(op, rv.owner.inputs, outputs).outputs[rv.index]
    empty = pm.Model(model=None)
    empty.create_value_var(stand_in, default_transform=pm.util.UNSET, transform=pm.util.UNSET, value_var=rv.type())
    return empty.rvs_to_transforms[stand_in]


def _is_dims_default(transform: Any, rv: Variable) -> bool:
    """``pymc.dims`` has transforms of its own, and keeps no record of which one it chose itself."""
    if transform.name in ("simplex", "zerosum"):  # No variable without that constraint has a density under these.
        return True
    op = getattr(rv.owner.op, "core_op", rv.owner.op)
    if transform.name != getattr(_usual_transform(op, rv), "name", None):
        return False
    bounds = (transform.lower, transform.upper) if transform.name == "interval" else ()
    own = [x.data for x in rv.owner.inputs if is_constant(x)]
    return all(np.isinf(bound.data).all() or any(np.array_equal(bound.data, x) for x in own) for bound in bounds)


def changes_law(model: pm.Model, rv: Variable) -> bool:
    """Tell whether a variable has a transform of the user's, which may confine it, as ``ordered`` does."""
    transform = model.rvs_to_transforms.get(rv)
    if transform is None:
        return False
    if type(transform).__module__ == "pymc.dims.distributions.transforms":
        return not _is_dims_default(transform, rv)
    default = _usual_transform(rv.owner.op, rv)
    bounded = hasattr(transform, "args_fn") and getattr(default, "args_fn", None) is not None
    if bounded:  # PyMC makes each default interval anew, from the same code.
        return transform.args_fn.__code__ is not default.args_fn.__code__
    return type(transform) is not type(default)


def _as_constant(value: Array, like: Variable) -> Variable:
    return constant(value, pt.tensor(dtype=like.type.dtype, shape=()))


class ModelLowering(Lowering):
    """A ``Lowering`` that knows a model's variables, data and potentials.

    Parameters
    ----------
    scales
        Variables that are to keep the user's parametrisation: their columns are their unconstrained
        values, standardised, and their density goes into the log weight.
    given
        Values at which to hold some variables.
    fitted
        Earlier values of data that have changed. They hold until ``use_present_data`` is called.
    """

    def __init__(
        self,
        model: pm.Model,
        scales: Mapping[Variable, Scale] | None = None,
        given: Mapping[Variable, Array] | None = None,
        inverts: bool = True,
        fitted: Mapping[Variable, Array] | None = None,
    ) -> None:
        super().__init__(inverts)
        self.model, self.scales = model, scales or {}
        self.terms: list[Variable] = []
        self.given = {x: pt.constant(np.asarray(value, dtype=x.type.dtype)) for x, value in (given or {}).items()}
        for x, value in (given or {}).items():
            if not np.allclose(self.given[x].data, value):
                raise ValueError(f"'{x.name}' holds whole numbers, and cannot be set to {value}.")
        self._evidence: list[Variable] | None = None
        self._start_from({x: _as_constant(value, x) for x, value in (fitted or {}).items()})

    def _start_from(self, known: Mapping[Variable, Variable]) -> None:
        self.memo = {**known, **self.given}
        for rv in self.model.observed_RVs:
            self.memo[rv] = self(self.model.rvs_to_values[rv])

    def hold(self, values: Mapping[Variable, Variable]) -> None:
        """Let expressions stand for some variables, whose own distributions then have no part."""
        self.given |= values
        self.memo |= values

    def use_present_data(self, kept: Sequence[Variable]) -> None:
        """Settle the likelihood, and translate all that follows anew, but for the ``kept`` variables."""
        self._settle_evidence()
        self.scales = {}
        self._start_from({rv: self.memo[rv] for rv in kept})

    def declare(self, outputs: Sequence[Variable]) -> None:
        """Translate the free variables that these expressions need."""
        for rv in free_ancestors(self.model, outputs, self.given):
            if rv not in self.memo:
                self.owner = rv.name
                self._free(rv)
        self.owner = ""

    def _settle_evidence(self) -> list[Variable]:
        if self._evidence is None:
            observed = [rv for rv in self.model.observed_RVs if free_ancestors(self.model, [rv], self.given)]
            self._evidence = [self.density(rv, self.model.rvs_to_values[rv]) for rv in observed]
            self._evidence += map(self, self.model.potentials)
        return self._evidence

    def log_weight(self) -> Variable | None:
        """Return the sum of everything that conditions the model, or None if nothing does."""
        terms = self.terms + self._settle_evidence()
        return pt.add(*(term.sum(dtype="float64") for term in terms), 0.0) if terms else None

    def density(self, rv: Variable, value: Variable, transform: object = None) -> Variable:
        """Translate the log density of one variable at a value, given its parents."""
        alone = self._alone(rv)
        try:
            [term] = transformed_conditional_logp(
                [alone], rvs_to_values={alone: value}, rvs_to_transforms={alone: transform}
            )
        except (NotImplementedError, RuntimeError, ValueError) as error:
            raise NotImplementedError(
                f"sample_rare needs the density of '{rv.name}', which PyMC cannot give: {error} Give it a logp."
            ) from error
        if is_random([term]):
            raise NotImplementedError(
                f"The density of '{rv.name}' is itself random, as a Simulator's or a Minibatch's is, and that "
                "is not supported. Write it with a likelihood that can be evaluated."
            )
        return self(term)

    def shape_of_draw(self, rv: Variable) -> tuple[int, ...]:
        """Return a variable's shape without drawing it."""
        alone = self._alone(rv)
        shapes = rewritten([alone.values.shape], "lower_xtensor") if hasattr(alone.type, "dims") else [alone.shape]
        [shape] = rewritten(shapes, "ShapeOpt", "canonicalize")
        return tuple(typical(self(shape)).tolist())

    def _alone(self, rv: Variable) -> Variable:
        """Cut a variable loose from its parents, so that PyMC's rewrites do not copy them."""
        known = {*self.model.basic_RVs, *self.given} - {rv}
        parents = {p: p.type(p.name) for p in ancestors([rv], blockers=known) if p in known}
        self.memo.update({stand_in: self(parent) for parent, stand_in in parents.items()})
        return cut_loose(rv, parents)

    def _free(self, rv: Variable) -> None:
        if rv in self.scales:
            return self._by_density(rv, self.scales[rv])
        transform, is_confined = self.model.rvs_to_transforms.get(rv), changes_law(self.model, rv)
        by_element = is_confined and isinstance(
            transform, LogTransform | LogOddsTransform | IntervalTransform | type(log_exp_m1)
        )
        self.confining = {rv.owner.op: transform} if by_element else {}
        try:
            value = self(rv)
        except NoTransport as error:
            return self._without_transport(rv, str(error))
        finally:
            is_taken_in, self.confining = by_element and not self.confining, {}
        if is_confined and not is_taken_in:
            # PyMC's density lives on the transform's image, so weigh every other point by zero.
            parameters = rv.owner.inputs
            back = self(transform.backward(transform.forward(rv, *parameters), *parameters))
            self.terms.append(pt.where(pt.isclose(back, value, rtol=1e-6, atol=1e-9), 0.0, -np.inf))

    def _without_transport(self, rv: Variable, family: str) -> None:
        if family in ("Flat", "HalfFlat"):
            raise ValueError(
                f"'{rv.name}' has a {family} prior, which cannot be drawn from. Give it a proper prior, or run "
                "pm.sample on this model with data that inform it and pass the result as posterior=."
            )
        refusal = NotImplementedError(
            f"'{rv.name}' ({family}) is not supported: it has neither a map from standard normals nor a "
            "continuous density. Give a CustomDist its `dist=`, or see pmr.register_transport."
        )
        if is_discrete(rv) or family in ("Simulator", "PolyaGamma", "PG"):
            raise refusal
        transform = self.model.rvs_to_transforms[rv]
        try:
            start = support_point(rv)
            start = transform.forward(start, *rv.owner.inputs) if transform else start
            blank = _as_constant(np.zeros(self.shape_of_draw(rv)), rv)
            centre = typical(self.lower([start], self.memo | {rv: blank})[0])
            self._by_density(rv, (np.nan_to_num(centre, posinf=0, neginf=0), np.ones(centre.shape)))
        except NotImplementedError as error:
            raise refusal from error

    def _by_density(self, rv: Variable, scale: Scale) -> None:
        transform, value = self.model.rvs_to_transforms[rv], self.model.rvs_to_values[rv]
        u = self.normals(scale[0].shape)
        self.memo[value] = (scale[0] + scale[1] * u).astype(value.type.dtype)
        self.terms += [self.density(rv, value, transform), 0.5 * u**2]
        self.memo[rv] = self(transform.backward(value, *rv.owner.inputs) if transform else value)
