"""Read a user's ``pm.sample`` run, to start from it."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.backends.arviz import find_observations
from pytensor.graph.basic import Variable

from pymc_rare import compat
from pymc_rare.arrays import Array, normal_between
from pymc_rare.model.distributions.transport import latent
from pymc_rare.model.graph.basic import kind
from pymc_rare.model.lowering.columns import Columns
from pymc_rare.model.lowering.variables import ModelLowering, Scale, changes_law, free_ancestors, is_discrete
from pymc_rare.model.numeric.program import Program
from pymc_rare.problem.base import PosteriorDraws

FEWEST_DRAWS = 50


def _foreign(reason: str) -> ValueError:
    return ValueError(
        f"posterior= comes from another model: {reason}. Pass the result of pm.sample on this model and "
        "these data, or leave posterior= out."
    )


class Posterior:
    """The draws of the variables that data inform, checked against the model."""

    def __init__(self, model: pm.Model, result: compat.Result) -> None:
        if not compat.has_group(result, "posterior"):
            raise TypeError("posterior= takes the result of pm.sample, which has a posterior group.")
        if compat.has_group(result, "reliability"):
            raise _foreign("it is a result of sample_rare, whose draws are given failure")
        self.model = model
        group = compat.group(result, "posterior")
        self.draws: dict[Variable, Array] = {}
        for rv in model.free_RVs:
            if rv.name in group:
                values = group[rv.name].transpose("chain", "draw", ...).values
                self.draws[rv] = values.reshape(-1, *values.shape[2:])
        self.size = group.sizes["chain"] * group.sizes["draw"]
        if self.size < FEWEST_DRAWS:
            raise ValueError(f"posterior= has {self.size} draws. Sample at least {FEWEST_DRAWS}, better thousands.")
        confined = [rv for rv in model.free_RVs if changes_law(model, rv)]
        self.informed = free_ancestors(model, [*model.observed_RVs, *model.potentials, *confined])
        if missing := [rv.name for rv in self.informed if rv not in self.draws]:
            raise _foreign(f"it has no draws of {', '.join(missing)}")
        self._check_data(result)
        self._lowering = lowering = ModelLowering(model)
        self._inputs = [pt.tensor(dtype=rv.dtype, shape=values.shape[1:]) for rv, values in self.draws.items()]
        lowering.memo.update(zip(self.draws, self._inputs, strict=True))
        self.values = {rv: self._unconstrained(rv) for rv in self.informed}
        self._check_density(result)

    def _at_draws(self, output: Variable, rows: slice = slice(None)) -> Array:
        values = [draws[rows] for draws in self.draws.values()]
        return Program(self._inputs, [output])(values, len(values[0]))[0]

    def _forward(self, rv: Variable) -> Variable:
        transform = self.model.rvs_to_transforms[rv]
        return self._lowering(transform.forward(rv, *rv.owner.inputs) if transform else rv)

    def _unconstrained(self, rv: Variable) -> Array:
        if self.draws[rv].shape[1:] != self._lowering.shape_of_draw(rv):
            raise _foreign(f"its '{rv.name}' has shape {self.draws[rv].shape[1:]}")
        values = self._at_draws(self._forward(rv))
        if not np.isfinite(values).all():
            raise _foreign(f"some draws of '{rv.name}' lie outside its support")
        return values

    def _check_data(self, result: compat.Result) -> None:
        if not compat.has_group(result, "observed_data"):
            return
        theirs, ours = compat.group(result, "observed_data"), find_observations(self.model)
        for name in {*theirs.data_vars, *ours}:
            same = name in ours and name in theirs and theirs[name].size == np.size(ours[name])
            if not (same and np.allclose(theirs[name].values.ravel(), np.ravel(ours[name]), 1e-9, 0, True)):
                raise _foreign(f"the observed data '{name}' differ")

    def _check_density(self, result: compat.Result) -> None:
        """Compare the model's density with the one the sampler recorded, if one NUTS step moved everything."""
        stats = compat.group(result, "sample_stats") if compat.has_group(result, "sample_stats") else {}
        if "lp" not in stats or stats["lp"].ndim != 2 or stats["lp"].size != self.size:
            return
        several_steps = any(name in stats for name in ("accepted", "accept", "nstep_in", "p_jump"))
        model, lowering = self.model, self._lowering
        if several_steps or len(self.draws) < len(model.free_RVs) or any(map(is_discrete, model.free_RVs)):
            return
        for rv in model.free_RVs:
            lowering.memo[model.rvs_to_values[rv]] = self._forward(rv)
            lowering.terms.append(lowering.density(rv, model.rvs_to_values[rv], model.rvs_to_transforms[rv]))
        rows = slice(None, None, max(1, self.size // 200))
        difference = self._at_draws(lowering.log_weight(), rows) - stats["lp"].values.ravel()[rows]
        if not np.median(np.abs(difference - np.median(difference))) < 1e-3:
            raise _foreign("the log density that it recorded is not this model's")

    def scales(self) -> dict[Variable, Scale]:
        """Return the centre and width of each continuous informed variable, unconstrained."""
        scales = {rv: (x.mean(axis=0), x.std(axis=0)) for rv, x in self.values.items() if not is_discrete(rv)}
        if stuck := [rv.name for rv, (_, width) in scales.items() if not np.all(width > 0)]:
            raise ValueError(f"In posterior=, {', '.join(stuck)} never moves. Run pm.sample until it converges.")
        return scales

    def posterior_draws(self, lowering: ModelLowering, columns: Columns, informed: Array) -> PosteriorDraws:
        """Place the draws in the problem's columns. A discrete draw fixes only a range of its column."""
        u = np.zeros((self.size, columns.dim))
        lower, upper = np.full(u.shape, -np.inf), np.full(u.shape, np.inf)
        for rv, values in self.values.items():
            where, variable = columns.of(rv.name), lowering(rv)
            if not len(where):
                continue
            if rv in lowering.scales:
                centre, width = lowering.scales[rv]
                ends = [(values - centre) / width] * 2
            elif kind(variable) == "Transport" and variable.owner.inputs[0].owner is None:
                x = pt.tensor(dtype="float64", shape=values.shape[1:])
                law, parameters = variable.owner.op.law, variable.owner.inputs[1:]
                program = Program([x, *columns.inputs], [latent(law, k, parameters, x.ndim) for k in (x - 1, x)])
                ends = program([values.astype(float), *columns.split(u)], self.size)
                if not (ends[0] < ends[1]).all():
                    raise _foreign(f"some draws of '{rv.name}' lie outside its support")
            else:
                raise NotImplementedError(
                    f"posterior= cannot start '{rv.name}', a discrete variable made of several draws. "
                    "Leave posterior= out."
                )
            lower[:, where], upper[:, where] = (end.reshape(self.size, -1) for end in ends)
            u[:, where] = normal_between(u[:, where], lower[:, where], upper[:, where])
        return PosteriorDraws(lower[:, informed], upper[:, informed])
