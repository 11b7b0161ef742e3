"""Fit a Gaussian process, with the maps of its inputs and outputs, by the marginal likelihood under weak priors.

The scale of each output is profiled out. With K the covariance and α = K⁻¹ w for the mapped outputs w, a change dK
changes the log likelihood by ½ tr((n α αᵀ / wᵀα - K⁻¹) dK) (Rasmussen and Williams, 2006, eq. 5.9). The Jacobian of the
output map makes different maps comparable (Snelson, Rasmussen and Ghahramani, 2004).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, optimize

from pymc_rare.arrays import Array
from pymc_rare.surrogates.covariance import Covariance, matern, scaled_distances
from pymc_rare.surrogates.gaussian_process import GaussianProcess, cholesky
from pymc_rare.surrogates.transforms import InputMap, OutputMap
from pymc_rare.tags import saved

#: The mean, standard deviation and bounds of the normal priors: of the logs of the squared, local and noise variances;
#: of the output map's origin and log width, in units of the outputs' spread; and of each power.
VARIANCES = ((-2.0, 3.0, -20.0, 7.0), (-1.0, 3.0, -16.0, 9.0), (-16.0, 6.0, -21.0, 5.0))
OUTPUT_MAP, POWER = ((0.0, 3.0, -30.0, 30.0), (1.5, 1.5, -3.0, 8.0)), (0.5, 0.7, -1.5, 2.5)
#: The logs of the lengths scatter by the first around their mean, and that by the second around log(LENGTH √inputs).
LENGTH, LENGTH_SCATTER, LENGTH_DOUBT = 1.5, 1.0, 1.0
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
    """Minus the log posterior density of the parameters: variances, output map, powers, and log lengths."""

    def __init__(self, input_map: InputMap, x: Array, y: Array) -> None:
        self.input_map, self.x, self.y = input_map, x, y
        self.centre = np.median(y, axis=0)
        spread = np.abs(y - self.centre).mean(axis=0)
        self.spread = np.where(spread > 0, spread, np.abs(self.centre) + (self.centre == 0))
        self.is_mapped = y.shape[1] == 1 and spread[0] > 0
        self.typical = np.log(LENGTH * np.sqrt(x.shape[1]))
        lengths = [(self.typical, np.inf, self.typical - 5, self.typical + 5)] * x.shape[1]
        self.priors = np.array([*VARIANCES, *OUTPUT_MAP, *[POWER] * len(input_map.positive), *lengths])

    def unpacked(self, theta: Array) -> tuple[Covariance, OutputMap, Array]:
        origin, width = (theta[3], np.exp(theta[4])) if self.is_mapped else (0.0, LINEAR_WIDTH)
        covariance = Covariance(np.exp(theta[-self.x.shape[1] :]), *np.exp(theta[:3]).tolist())
        return (
            covariance,
            OutputMap(self.centre + origin * self.spread, width * self.spread),
            theta[5 : -self.x.shape[1]],
        )

    def packed(self, fit: Regression) -> Array:
        covariance, output_map = fit.process.covariance, fit.output_map
        variances = np.log([covariance.squared, covariance.local, covariance.noise])
        own = ((output_map.origin - self.centre) / self.spread)[0], np.log(output_map.width / self.spread)[0]
        return np.concatenate([variances, own, fit.process.powers, np.log(covariance.lengths)])

    def starts(self) -> list[Array]:
        """Return a linear model, a rough one, and logarithmic ones with the origin on either side of the outputs."""
        linear, rough, below, above = np.tile(self.priors[:, 0], (4, 1))
        linear[5 : -self.x.shape[1]] = 1.0
        rough[1], rough[-self.x.shape[1] :] = 2.0, self.typical - 2
        for theta, end in ((below, self.y.min() - self.spread[0]), (above, self.y.max() + self.spread[0])):
            theta[3], theta[4], theta[5 : -self.x.shape[1]] = (end - self.centre[0]) / self.spread[0], -1.0, 0.0
        return [linear, rough, below, above] if self.is_mapped else [linear, rough]

    def __call__(self, theta: Array) -> tuple[float, Array]:
        (covariance, output_map, powers), (n, d) = self.unpacked(theta), self.x.shape
        t, w = self.input_map(self.x, powers), output_map(self.y)
        z, trends, w = t / covariance.lengths, covariance.trends(t), w - w.mean(axis=0)
        r = scaled_distances(z, z)
        local = covariance.local * matern(r)
        factor = cholesky(local + trends @ trends.T + covariance.noise * np.eye(n))
        inverse = linalg.lapack.dpotri(factor, lower=True)[0]
        inverse += np.tril(inverse, -1).T
        alpha = linalg.cho_solve((factor, True), w, check_finite=False)
        fit = np.maximum((w * alpha).sum(axis=0), 1e-200)
        # Outputs that share a process are seldom independent, so together they count as one.
        value = -np.log(factor.diagonal()).sum() - n / 2 * np.log(fit).mean()
        by_matrix = ((alpha * (n / fit / len(fit))) @ alpha.T - inverse) / 2
        by_trends = 2 * by_matrix @ trends
        by_squares = by_matrix * (1 + r) * np.exp(-r) * (-5 / 6 * covariance.local)
        by_z = 4 * (by_squares.sum(axis=1)[:, None] * z - by_squares @ z)
        by_t = (by_trends[:, 1 : d + 1] + 2 * np.sqrt(covariance.squared) * t * by_trends[:, d + 1 :]) / np.sqrt(d)
        by_t += by_z / covariance.lengths
        slope = np.zeros(len(theta))
        slope[0], slope[1] = (by_trends * trends)[:, d + 1 :].sum() / 2, (by_matrix * local).sum()
        slope[2], slope[-d:] = by_matrix.trace() * covariance.noise, -(by_z * z).sum(axis=0)
        moved = (self.input_map(self.x, powers + 1e-4) - self.input_map(self.x, powers - 1e-4)) / 2e-4
        slope[5:-d] = (by_t * moved).sum(axis=0)[self.input_map.positive]
        if self.is_mapped:
            s, by_w = ((self.y - output_map.origin) / output_map.width)[:, 0], -n / fit * (alpha - alpha.mean())[:, 0]
            by_s = by_w / np.sqrt(1 + s * s) - s / (1 + s * s)
            value -= np.log1p(s * s).sum() / 2 + n * theta[4]
            slope[3], slope[4] = -by_s.sum() / np.exp(theta[4]), -by_s @ s - n
        log_prior, prior_slope = self._log_prior(theta)
        return -(value + log_prior) / n, -(slope + prior_slope) / n

    def _log_prior(self, theta: Array) -> tuple[float, Array]:
        deviation, lengths = (theta - self.priors[:, 0]) / self.priors[:, 1], theta[-self.x.shape[1] :]
        scatter, level = (lengths - lengths.mean()) / LENGTH_SCATTER, (lengths.mean() - self.typical) / LENGTH_DOUBT
        slope = -deviation / self.priors[:, 1]
        slope[-len(lengths) :] = -scatter / LENGTH_SCATTER - level / LENGTH_DOUBT / len(lengths)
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
