"""Fit a Gaussian process, with the maps of its inputs and outputs, by the marginal likelihood under weak priors.

The scale of each output is profiled out. With K the covariance and α = K⁻¹ w for the mapped outputs w, a change dK
changes the log likelihood by ½ tr((n α αᵀ / wᵀα - K⁻¹) dK) (Rasmussen and Williams, 2006, eq. 5.9). The Jacobian of the
output map makes different maps comparable (Snelson, Rasmussen and Ghahramani, 2004).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, optimize, special

from pymc_rare.arrays import Array
from pymc_rare.surrogates.covariance import SMOOTH_RATE, Covariance, local_terms, scaled_distances
from pymc_rare.surrogates.gaussian_process import GaussianProcess, cholesky
from pymc_rare.surrogates.transforms import InputMap, OutputMap
from pymc_rare.tags import saved

#: The mean, standard deviation and bounds of each normal prior. Variances, lengths and the width are on the log scale,
#: and the rough share on the logit scale. The output map's origin and width are in units of the outputs' spread.
PRIORS = {
    "squared": (-2.0, 3.0, -20.0, 7.0),
    "local": (-1.0, 3.0, -16.0, 9.0),
    "noise": (-16.0, 6.0, -21.0, 5.0),
    "rough": (1.0, 2.0, -10.0, 8.0),
    "origin": (0.0, 3.0, -30.0, 30.0),
    "width": (1.5, 1.5, -3.0, 8.0),
    "powers": (0.5, 0.7, -1.5, 2.5),
    "lengths": (0.0, np.inf, -5.0, 7.0),
    "directions": (0.0, 0.3, -10.0, 10.0),
}
#: The distance has up to this many oblique directions: one for every CALLS_PER_INPUT calls for each input.
MOST_DIRECTIONS, CALLS_PER_INPUT = 2, 4
#: The logs of the lengths scatter by the first around their mean, and that by the second around log(LENGTH √inputs).
LENGTH, LENGTH_SCATTER, LENGTH_DOUBT = 1.5, 1.0, 1.0
#: The trend and the maps can pass through as many calls as they have parameters, which would look like an exact fit. So
#: the log of the noise is at least this until then, and that bound falls by one with each further call.
LEAST_NOISE = -7.0
#: Up to this many calls, every fit also starts afresh.
RESTARTED_CALLS = 120
#: Several outputs that share a process are left linear, by an output map this much wider than their spread.
LINEAR_WIDTH = 1e4


@saved("regression")
@dataclass(frozen=True)
class Regression:
    """Some outputs of a black box."""

    process: GaussianProcess
    output_map: OutputMap


class _Posterior:
    """Minus the log posterior density of the parameters, which lie in one vector in the order of ``PRIORS``."""

    def __init__(self, input_map: InputMap, x: Array, y: Array) -> None:
        self.input_map, self.x, self.y, (n, d) = input_map, x, y, x.shape
        self.centre = np.median(y, axis=0)
        spread = np.abs(y - self.centre).mean(axis=0)
        self.spread = np.where(spread > 0, spread, np.abs(self.centre) + (self.centre == 0))
        self.is_mapped = y.shape[1] == 1 and spread[0] > 0
        self.typical, self.rank = np.log(LENGTH * np.sqrt(d)), min(MOST_DIRECTIONS, n // (CALLS_PER_INPUT * d), d - 1)
        self.sizes = dict.fromkeys(PRIORS, 1) | {
            "powers": len(input_map.positive),
            "lengths": d,
            "directions": d * self.rank,
        }
        self.priors = np.repeat(list(PRIORS.values()), list(self.sizes.values()), axis=0)
        spare = n - (d + 1 + len(input_map.positive) + 2)
        self.priors[list(PRIORS).index("noise"), 2] = np.clip(LEAST_NOISE - spare, PRIORS["noise"][2], LEAST_NOISE)

    def _named(self, theta: Array) -> dict[str, Array]:
        return dict(zip(PRIORS, np.split(theta, np.cumsum(list(self.sizes.values()))[:-1]), strict=True))

    def _vector(self, **named: Array | float) -> Array:
        return np.concatenate([np.broadcast_to(named[name], size) for name, size in self.sizes.items()])

    def unpacked(self, theta: Array) -> tuple[Covariance, OutputMap, Array]:
        own = self._named(theta)
        origin, width = (own["origin"], np.exp(own["width"])) if self.is_mapped else (0.0, LINEAR_WIDTH)
        squared, local, noise = (float(np.exp(own[name][0])) for name in ("squared", "local", "noise"))
        directions, rough = (
            own["directions"].reshape(self.rank, self.x.shape[1]).T,
            float(special.expit(own["rough"][0])),
        )
        covariance = Covariance(np.exp(own["lengths"]), squared, local, noise, directions, rough)
        return covariance, OutputMap(self.centre + origin * self.spread, width * self.spread), own["powers"]

    def _directions(self, known: Array) -> Array:
        """Fill up the directions with small ones. At 0 the likelihood has no slope in them."""
        fresh = 0.05 * np.random.default_rng(len(self.x)).standard_normal(self.sizes["directions"])
        return np.append(known, fresh[len(known) :])[: len(fresh)]

    def packed(self, fit: Regression) -> Array:
        covariance, output_map = fit.process.covariance, fit.output_map
        return self._vector(
            **{name: np.log(getattr(covariance, name)) for name in ("squared", "local", "noise", "lengths")},
            rough=special.logit(covariance.rough),
            origin=((output_map.origin - self.centre) / self.spread)[0],
            width=np.log(output_map.width / self.spread)[0],
            powers=fit.process.powers,
            directions=self._directions(covariance.directions.T.ravel()),
        )

    def starts(self) -> list[Array]:
        """Return a linear model, a wavy one, and logarithmic ones with the origin on either side of the outputs."""
        usual = self._named(self.priors[:, 0]) | {"lengths": self.typical, "directions": self._directions(np.zeros(0))}
        changes = [{"powers": 1.0}, {"local": 2.0, "lengths": self.typical - 2}]
        for end in (self.y.min() - self.spread[0], self.y.max() + self.spread[0]) if self.is_mapped else ():
            changes.append({"origin": (end - self.centre[0]) / self.spread[0], "width": -1.0, "powers": 0.0})
        return [self._vector(**usual | change) for change in changes]

    def __call__(self, theta: Array) -> tuple[float, Array]:
        (covariance, output_map, powers), (n, d) = self.unpacked(theta), self.x.shape
        t, w = self.input_map(self.x, powers), output_map(self.y)
        z, trends, w, share = covariance.stretched(t), covariance.trends(t), w - w.mean(axis=0), covariance.rough
        rough, smooth = local_terms(r := scaled_distances(z, z))
        local = covariance.local * share * rough + covariance.local * (1 - share) * smooth
        factor = cholesky(local + trends @ trends.T + covariance.noise * np.eye(n))
        inverse = linalg.lapack.dpotri(factor, lower=True)[0]
        inverse += np.tril(inverse, -1).T
        alpha = linalg.cho_solve((factor, True), w, check_finite=False)
        fit = np.maximum((w * alpha).sum(axis=0), 1e-200)
        # Outputs that share a process are seldom independent, so together they count as one.
        value = -np.log(factor.diagonal()).sum() - n / 2 * np.log(fit).mean()
        # Each by_ is the derivative of that value by what it names.
        by_matrix = ((alpha * (n / fit / len(fit))) @ alpha.T - inverse) / 2
        by_trends = 2 * by_matrix @ trends
        by_squares = by_matrix * (share / 6 * (1 + r) * np.exp(-r) + (1 - share) * SMOOTH_RATE * smooth)
        by_z = -20 * covariance.local * (by_squares.sum(axis=1)[:, None] * z - by_squares @ z)
        by_t = (by_trends[:, 1 : d + 1] + 2 * np.sqrt(covariance.squared) * t * by_trends[:, d + 1 :]) / np.sqrt(d)
        by_t += by_z[:, :d] / covariance.lengths + by_z[:, d:] @ covariance.directions.T
        moved = (self.input_map(self.x, powers + 1e-4) - self.input_map(self.x, powers - 1e-4)) / 2e-4
        by_origin = by_width = 0.0
        if self.is_mapped:
            s, width = ((self.y - output_map.origin) / output_map.width)[:, 0], (output_map.width / self.spread)[0]
            by_s = -n / fit * (alpha - alpha.mean())[:, 0] / np.sqrt(1 + s * s) - s / (1 + s * s)
            value -= np.log1p(s * s).sum() / 2 + n * np.log(width)
            by_origin, by_width = -by_s.sum() / width, -by_s @ s - n
        slope = self._vector(
            squared=(by_trends * trends)[:, d + 1 :].sum() / 2,
            local=np.vdot(by_matrix, local),
            noise=by_matrix.trace() * covariance.noise,
            rough=covariance.local * share * (1 - share) * np.vdot(by_matrix, rough - smooth),
            origin=by_origin,
            width=by_width,
            powers=(by_t * moved).sum(axis=0)[self.input_map.positive],
            lengths=-(by_z * z)[:, :d].sum(axis=0),
            directions=(by_z[:, d:].T @ t).ravel(),
        )
        log_prior, prior_slope = self._log_prior(theta)
        return -(value + log_prior) / n, -(slope + prior_slope) / n

    def _log_prior(self, theta: Array) -> tuple[float, Array]:
        deviation, lengths = (theta - self.priors[:, 0]) / self.priors[:, 1], self._named(theta)["lengths"]
        scatter, level = (lengths - lengths.mean()) / LENGTH_SCATTER, (lengths.mean() - self.typical) / LENGTH_DOUBT
        slope = -deviation / self.priors[:, 1]
        self._named(slope)["lengths"][:] = -scatter / LENGTH_SCATTER - level / LENGTH_DOUBT / len(lengths)
        return -(deviation @ deviation + scatter @ scatter + level**2) / 2, slope

    def climbed(self, start: Array, steps: int) -> optimize.OptimizeResult:
        bounds = self.priors[:, 2:]
        options = {"maxfun": steps, "maxiter": steps, "ftol": 1e-3 / len(self.x)}
        return optimize.minimize(
            self, np.clip(start, *bounds.T), jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )


def fitted(input_map: InputMap, x: Array, y: Array, earlier: Regression | None, restarts: bool) -> Regression:
    """Fit some outputs, starting from an earlier fit and, if ``restarts`` or if the calls are few, afresh too."""
    posterior = _Posterior(input_map, x, y)
    starts = [posterior.packed(earlier)] if earlier else []
    if restarts or not earlier or len(x) <= RESTARTED_CALLS:
        starts += [min((posterior.climbed(theta, 20) for theta in posterior.starts()), key=lambda found: found.fun).x]
    steps = 60 if len(x) <= RESTARTED_CALLS else 25
    best = min((posterior.climbed(theta, steps) for theta in starts), key=lambda found: found.fun)
    covariance, output_map, powers = posterior.unpacked(best.x)
    w = output_map(y)
    process = GaussianProcess(
        input_map, powers, covariance, x, w, np.zeros(len(x)), w.mean(axis=0), np.ones(y.shape[1])
    )
    variance = ((w - process.mean) * process._weights).sum(axis=0) / max(len(x) - 2, 1)
    return Regression(replace(process, scale=np.sqrt(np.maximum(variance, 0))), output_map)
