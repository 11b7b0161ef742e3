"""A user's ``pm.sample`` run, checked against the model, so that sampling can start from it.

As in ``pm.sample_posterior_predictive``, the posterior is that of the data which the fit was made with, and all else
reads the data as they are now.
"""

from contextlib import suppress
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.backends.arviz import find_observations
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from scipy import stats

from pymc_rare import compat
from pymc_rare.arrays import Array, normal_between
from pymc_rare.model.distributions.transport import latent
from pymc_rare.model.fit import Fit, is_shared, same_values
from pymc_rare.model.graph.basic import is_opaque, kind, operations, shape_of, typical
from pymc_rare.model.lowering.columns import Columns
from pymc_rare.model.lowering.variables import ModelLowering, Scale, evidence_of, free_ancestors, is_discrete
from pymc_rare.model.new_rows import check_resized
from pymc_rare.model.numeric.program import Program
from pymc_rare.problem.base import PosteriorDraws

#: The number of draws at which what the fit recorded is computed again, and of elements whose law is compared.
CHECKED_DRAWS, CHECKED_ELEMENTS = 200, 50


def _spread(x: Array) -> float:
    return float(np.median(np.abs(x - np.median(x))))


class Posterior:
    """The draws of the variables that data inform."""

    def __init__(self, model: pm.Model, fit: Fit) -> None:
        self.model, self.fit, self.size = model, fit, fit.size
        self.draws = {x: self.fit.draws[x.name] for x in model.free_RVs if x.name in self.fit.draws}
        self.evidence = evidence_of(model)
        self.informed = free_ancestors(model, self.evidence)
        if missing := [rv.name for rv in self.informed if rv not in self.draws]:
            raise self.fit.foreign(f"it has no draws of {', '.join(missing)}")
        carried, now = self.fit.data(model), ModelLowering(model)
        #: The data that have changed since the fit, with their values then.
        self.fitted = {x: then for x, then in carried.items() if not _is_still(then, typical(now(x)))}
        #: The changeable data of the likelihood that the fit says nothing of.
        self.unknown = [x for x in self._read(self.evidence, carried) if is_shared(x) and x not in carried]
        self._lowering = lowering = ModelLowering(model, fitted=self.fitted)
        self._inputs = [pt.tensor(dtype=rv.dtype, shape=values.shape[1:]) for rv, values in self.draws.items()]
        lowering.memo.update(zip(self.draws, self._inputs, strict=True))
        self._rows = slice(None, None, max(1, self.size // CHECKED_DRAWS))
        self._check_observations(carried)
        self.values = {rv: self._unconstrained(rv) for rv in self.informed}
        self._check_deterministics()
        self.is_verified = self._has_this_density()

    def _read(self, outputs: list[Variable], known: dict[Variable, Array]) -> list[Variable]:
        """Return all that the densities of these variables read, but not through ``known`` values."""
        observations = [self.model.rvs_to_values[rv] for rv in self.model.observed_RVs]
        return list(ancestors([*outputs, *observations], blockers=list(known)))

    def _at_draws(self, output: Variable, rows: slice = slice(None), lowering: ModelLowering | None = None) -> Array:
        values = [draws[rows] for draws in self.draws.values()]
        count, rng = len(range(self.size)[rows]), np.random.default_rng(0)
        normals = [block.normals for block in (lowering or self._lowering).blocks]
        values += [rng.standard_normal((count, *x.type.shape)) for x in normals]
        return Program(self._inputs + normals, [output])(values, count)[0]

    def _forward(self, rv: Variable) -> Variable:
        transform = self.model.rvs_to_transforms[rv]
        return self._lowering(transform.forward(rv, *rv.owner.inputs) if transform else rv)

    def _unconstrained(self, rv: Variable) -> Array:
        if self.draws[rv].shape[1:] != self._lowering.shape_of_draw(rv):
            raise self.fit.foreign(f"its '{rv.name}' has shape {self.draws[rv].shape[1:]}")
        values = self._at_draws(self._forward(rv))
        if not np.isfinite(values).all():
            raise self.fit.foreign(f"some draws of '{rv.name}' lie outside its support")
        return values

    def _check_observations(self, carried: dict[Variable, Array]) -> None:
        theirs, ours = self.fit.observed, find_observations(self.model)
        changeable = {rv.name for rv in self.model.observed_RVs if self.model.rvs_to_values[rv] in carried}
        for name in {*theirs, *ours} - changeable if theirs else ():
            if not (name in ours and name in theirs and same_values(theirs[name], ours[name])):
                raise self.fit.foreign(f"the observed data '{name}' differ")

    def _check_deterministics(self) -> None:
        """Compare the deterministics that the fit recorded, where they read data that it does not carry."""
        for x in self.model.deterministics if self.unknown else ():
            is_cheap = not any(map(is_opaque, operations([x]))) and set(free_ancestors(self.model, [x])) <= {
                *self.draws
            }
            if x.name in self.fit.draws and is_cheap and set(self.unknown).intersection(ancestors([x])):
                theirs, ours = self.fit.draws[x.name][self._rows], self._at_draws(self._lowering(x), self._rows)
                if theirs.shape != ours.shape or not np.allclose(theirs, ours, 1e-4, 1e-4 * np.std(theirs), True):
                    raise self.fit.foreign(f"its '{x.name}' is not what this model computes from the same draws")

    def _density(self, rv: Variable) -> Variable:
        value = self.model.rvs_to_values[rv]
        self._lowering.memo[value] = self._forward(rv)
        return self._lowering.density(rv, value, self.model.rvs_to_transforms[rv]).sum()

    def _has_this_density(self) -> bool:
        """Compare the model's density with the one that the sampler recorded, and tell whether that was possible.

        A variable without draws was either added after fitting, and has no part in that density, or left out by
        ``var_names``. The recorded density then exceeds ours by the density of draws that we can only imitate.
        """
        record = self.fit.stats
        recorded = record.get("lp", record.get("logp", np.zeros(0)))  # nutpie uses the second name.
        several_steps = any(name in record for name in ("accepted", "accept", "nstep_in", "p_jump"))
        if recorded.shape != (self.size,) or several_steps or any(map(is_discrete, self.draws)):
            return False
        if not set(free_ancestors(self.model, list(self.draws))) <= set(self.draws):
            return False
        if any(hasattr(op, "run_in_session") and not op.function.is_own for op in operations(self.evidence)):
            return False  # No call of a simulator is spent on this.
        self._lowering.terms += map(self._density, self.draws)
        ours, recorded = self._at_draws(self._lowering.log_weight(), self._rows), recorded[self._rows]
        differences = recorded - ours, -recorded - ours  # NumPyro records the negative.
        if min(map(_spread, differences)) < 1e-3:
            return True
        rest = np.zeros(len(ours))
        with suppress(NotImplementedError):
            for rv in (rv for rv in self.model.free_RVs if rv not in self.draws):
                rest = rest + self._at_draws(self._density(rv), self._rows)
                width = _spread(rest)
                if any(
                    abs(np.median(x) - np.median(rest)) < width and width / 2 < _spread(x) < 2 * width
                    for x in differences
                ):
                    return False
        raise self.fit.foreign("the log density that it recorded is not this model's")

    @cached_property
    def _outdated(self) -> list[Variable]:
        """The informed variables whose distribution reads data that have changed."""
        changed = {*self.fitted, *self.fit.relabelled(self.model)}
        return [rv for rv in self.informed if changed.intersection(ancestors([rv]))] if changed else []

    @cached_property
    def kept(self) -> list[Variable]:
        """The informed variables that keep their draws. The rest are drawn afresh, given their parents.

        PyMC 5 redraws the outdated ones. PyMC 6 keeps them, which can work only if their shape is the same.
        """
        now, redrawn = ModelLowering(self.model), self._outdated
        if compat.PYMC6:
            reshaped = {rv for rv in redrawn if now.shape_of_draw(rv) != self.draws[rv].shape[1:]}
            redrawn = [rv for rv in redrawn if reshaped.intersection(ancestors([rv]))]
        return [rv for rv in self.informed if rv not in redrawn]

    def check_shapes(self, events: list[Variable]) -> None:
        """Refuse events in which data that have got another length meet what has kept the old one."""
        now, lengths = ModelLowering(self.model), set(self.model.dim_lengths.values())
        resized = [x for x, then in self.fitted.items() if x in lengths or then.shape != shape_of(now(x))]
        kept = {rv: self.draws[rv].shape[1:] for rv in self.kept}
        check_resized(events, resized, kept | {rv: shape_of(now(rv)) for rv in self.model.observed_RVs})

    def findings(self, event: Variable) -> list[str]:
        """Return doubts about what an event means under this fit."""
        kept, notes = self.kept, []
        read = set(ancestors([event], blockers=[*kept, *self.model.observed_RVs]))
        for rv in (rv for rv in self._outdated if rv in read):
            notes.append(
                f"The distribution of '{rv.name}' reads data that have changed since the fit. It "
                f"{'keeps its posterior draws' if rv in kept else 'was drawn afresh, given its parents'}, so the "
                "estimate may answer another question than you meant. Restore those data, and pass the new values as "
                "pmr.predictive(..., data=)."
            )
        if not self.is_verified and (names := [x.name for x in self.unknown if x in read and x.ndim]):
            notes.append(
                f"posterior= does not say what '{names[0]}' held when it was fitted, so the likelihood uses it as it "
                "is now. If pm.set_data has changed it, the estimate is wrong. Pass the whole result of pm.sample."
            )
        for rv in (rv for rv in self.draws if rv in read and rv not in self.informed and self._departs_from_prior(rv)):
            notes.append(
                f"No data in this model inform '{rv.name}', so it was drawn from its prior. Its draws in posterior= "
                "are far from that prior, and were not used. If they come from another fit, put that fit's "
                "likelihood in the model too."
            )
        return notes + self.fit.unused_deterministics(self.model, event, [*self.draws, *self.informed])

    def _departs_from_prior(self, rv: Variable) -> bool:
        """Tell whether a variable's draws differ grossly from fresh ones, given the draws of its parents."""
        if self.is_verified or any(map(is_opaque, operations([rv]))):
            return False
        lowering = ModelLowering(self.model, fitted=self.fitted)
        lowering.hold({x: value for x, value in zip(self.draws, self._inputs, strict=True) if x is not rv})
        lowering.declare([rv])
        theirs, ours = self.draws[rv][self._rows], self._at_draws(lowering(rv), self._rows, lowering)
        if lowering.terms or theirs.shape != ours.shape:
            return False
        elements = (x.reshape(len(x), -1)[:, :CHECKED_ELEMENTS].astype(float) for x in (theirs, ours))
        return bool(stats.ks_2samp(*elements, method="asymp").statistic.max() > 0.1 + 3.5 / np.sqrt(len(ours)))

    @cached_property
    def scales(self) -> dict[Variable, Scale]:
        """The centre and width of each continuous informed variable, unconstrained."""
        scales = {rv: (x.mean(axis=0), x.std(axis=0)) for rv, x in self.values.items() if not is_discrete(rv)}
        if stuck := [rv.name for rv, (_, width) in scales.items() if not np.all(width > 0)]:
            raise ValueError(f"In posterior=, {', '.join(stuck)} never moves. Run pm.sample until it converges.")
        return scales

    def posterior_draws(self, lowered: dict[Variable, Variable], columns: Columns, informed: Array) -> PosteriorDraws:
        """Place the draws in the informed columns, given the variables as the likelihood reads them.

        A discrete draw fixes only a range of its column, and the column of a new variable is left free.
        """
        u, scales, placed = np.zeros((self.size, columns.dim)), self.scales, np.zeros(columns.dim, bool)
        lower, upper = np.full(u.shape, -np.inf), np.full(u.shape, np.inf)
        for rv, values in self.values.items():
            where, variable = np.intersect1d(columns.of(rv.name), informed), lowered[rv]
            if not len(where):
                continue
            if rv in scales:
                centre, width = scales[rv]
                u[:, where] = lower[:, where] = upper[:, where] = ((values - centre) / width).reshape(self.size, -1)
            elif kind(variable) == "Transport" and variable.owner.inputs[0].owner is None:
                x = pt.tensor(dtype="float64", shape=values.shape[1:])
                law, parameters = variable.owner.op.law, variable.owner.inputs[1:]
                program = Program([x, *columns.inputs], [latent(law, k, parameters, x.ndim) for k in (x - 1, x)])
                ends = program([values.astype(float), *columns.split(u)], self.size)
                if not (ends[0] < ends[1]).all():
                    raise self.fit.foreign(f"some draws of '{rv.name}' lie outside its support")
                lower[:, where], upper[:, where] = (end.reshape(self.size, -1) for end in ends)
                u[:, where] = normal_between(u[:, where], lower[:, where], upper[:, where])
            else:
                raise NotImplementedError(
                    f"posterior= cannot start '{rv.name}', a discrete variable made of several draws. "
                    "Leave posterior= out."
                )
            placed[where] = True
        return PosteriorDraws(
            lower[:, informed],
            upper[:, informed],
            unplaced=np.flatnonzero(~placed[informed]),
            is_sound=self.is_verified and not self.fit.stats.get("diverging", np.zeros(0)).any(),
            may_have_other_data=bool(self.unknown) and not self.is_verified,
            is_from_chains=bool(self.fit.stats),
            is_approximation=bool(self.fit.observed) and not self.fit.stats,
        )


def _is_still(then: Array, now: Array) -> bool:
    return then.shape == now.shape and same_values(then, now)
