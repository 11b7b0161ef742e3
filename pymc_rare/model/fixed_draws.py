"""Draws that are used as they are, since the model has no likelihood that could give more of them.

Such a model only predicts, and the draws stand in for the priors of their variables. One standard normal picks a draw.
It counts as informed, so that the run goes over the draws, and its error bar holds their finite number.
"""

from contextlib import suppress

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from scipy import special

from pymc_rare import compat
from pymc_rare.arrays import Array, side_by_side
from pymc_rare.model.fit import Fit
from pymc_rare.model.graph.basic import folded
from pymc_rare.model.lowering.variables import ModelLowering, free_ancestors, is_discrete
from pymc_rare.model.posterior import Posterior
from pymc_rare.problem.base import PosteriorDraws

UNREAD = (
    "The event reads none of the variables that posterior= has draws of, so the estimate rests on the model's priors "
    "alone. Give the model's variables the names that they have in the fit."
)


def read_posterior(model: pm.Model, result: compat.Result) -> "Posterior | FixedDraws":
    """Return the draws as a start for sampling the model's posterior or, if it has no likelihood, as they are."""
    fit = Fit(result)
    if free_ancestors(model, [*model.observed_RVs, *model.potentials]):
        return Posterior(model, fit)
    if not any(rv.name in fit.draws for rv in model.free_RVs):
        raise ValueError(
            f"posterior= has draws of {', '.join(fit.draws)}, and the model has no free variable of such a name. Give "
            "the model's variables the names that they have in the fit, or leave posterior= out."
        )
    with suppress(ValueError, NotImplementedError):
        if (own := Posterior(model, fit)).is_verified:  # They are draws of this very model, which can give more.
            return own
    return FixedDraws(model, fit)


class FixedDraws:
    """The draws of those free variables of a model that a fit has."""

    def __init__(self, model: pm.Model, fit: Fit) -> None:
        self.model, self.fit, self.size = model, fit, fit.size
        self.draws = {rv: fit.draws[rv.name] for rv in model.free_RVs if rv.name in fit.draws}
        lowering, relabelled = ModelLowering(model), fit.relabelled(model)
        lowering.hold({rv: pt.tensor(dtype=rv.dtype, shape=x.shape[1:]) for rv, x in self.draws.items()})
        for rv, values in self.draws.items():
            if problem := self._misfit(rv, values, lowering, relabelled):
                raise ValueError(
                    f"The draws of '{rv.name}' in posterior= {problem}. If it is another variable than the fit's, "
                    "rename it."
                )
        if not all(map(is_discrete, self.draws)):
            rows = _repeats_together(list(self.draws.values()))
            self.draws = {rv: values[rows] for rv, values in self.draws.items()}
        self._order = _along_main_axis(list(self.draws.values()))

    def _misfit(self, rv: Variable, values: Array, lowering: ModelLowering, relabelled: list[Variable]) -> str:
        """Return why these draws cannot be a variable's, if they cannot."""
        with suppress(NotImplementedError, ValueError):  # Its prior is not used, and need not be supported.
            if values.shape[1:] != (shape := lowering.shape_of_draw(rv)):
                return f"have shape {values.shape[1:]}, where the model's has {shape}"
        if not np.isfinite(values).all():
            return "are not all finite"
        if is_discrete(rv) and (values != np.round(values)).any():
            return "are not whole numbers, as the model's are"
        for dim in self.model.named_vars_to_dims.get(rv.name, ()):
            if any(self.model.dim_lengths.get(dim) is x for x in relabelled):
                return f"have other labels along '{dim}' than the model, or have them in another order"
        return ""

    def looked_up(self, pick: Variable) -> dict[Variable, Variable]:
        """Return each variable at the draw that a standard normal picks."""
        row = pt.clip(pt.floor(pt.erfc(-pick / np.sqrt(2)) * (self.size / 2)), 0, self.size - 1).astype("int64")
        return {rv: folded(pt.constant(x[self._order].astype(rv.dtype))[row]) for rv, x in self.draws.items()}

    def posterior_draws(self) -> PosteriorDraws:
        """Return the normal that picks each draw, in the fit's order, since neighbours there are correlated."""
        pick = special.ndtri((np.argsort(self._order) + 0.5) / self.size)[:, None]
        return PosteriorDraws(pick, pick, is_sound=True, fixed_values=tuple(self.draws.values()))

    def findings(self, event: Variable) -> list[str]:
        """Return doubts about what an event means under these draws, or refuse one that they cannot answer."""
        read = set(ancestors([event], blockers=list(self.draws)))
        for rv in self.draws:
            for parent in free_ancestors(self.model, rv.owner.inputs, self.draws):
                if parent in read:
                    raise ValueError(
                        f"posterior= has draws of '{rv.name}' but none of '{parent.name}', on which that depends and "
                        "which the event reads. Pass the draws of both."
                    )
        unused = self.fit.unused_deterministics(self.model, event, self.draws)
        return unused if read.intersection(self.draws) else [*unused, UNREAD]


def _table(values: list[Array]) -> Array:
    return side_by_side(values, len(values[0])).astype(float)


def _repeats_together(values: list[Array]) -> Array:
    """Return an order in which the copies of a draw, as resampling makes them, follow it and so count as one."""
    _, first, original = np.unique(_table(values), axis=0, return_index=True, return_inverse=True)
    return np.argsort(first[original.ravel()], kind="stable")


def _along_main_axis(values: list[Array]) -> Array:
    """Return an order of the draws in which neighbours are alike: that of their first principal component."""
    table = _table(values)
    table = (table - table.mean(axis=0)) / np.maximum(table.std(axis=0), 1e-300)
    score = table[:, 0]
    for _ in range(10):  # Power iteration. A rough axis will do.
        score = table @ (score @ table)
        score /= max(np.abs(score).max(), 1e-300)
    return np.argsort(score.round(9), kind="stable")
