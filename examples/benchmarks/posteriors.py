"""Models with many latent variables or many rows, whose predictive tails are known by quadrature.

Given their few scale parameters most are linear and Gaussian, so a quantity's posterior is a mixture of normals over a
grid of those parameters.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import integrate, linalg, optimize, special, stats


@dataclass
class Fitted:
    """A model to fit, and a function that then adds to it and returns named events with their true probabilities."""

    model: pm.Model
    questions: Callable[[], dict]


@dataclass
class NormalMixture:
    """The posterior of some quantities: a row for each point of the grid, and a column for each quantity."""

    weight: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    noise: np.ndarray  #: The variance that a new observation adds.

    def tail(self, limit, new=True):
        sd = np.sqrt(self.variance + new * self.noise[:, None])
        return self.weight @ special.ndtr((self.mean - limit) / sd)

    def level(self, probability, column=0, new=True):
        return optimize.brentq(lambda x: self.tail(x, new)[column] / probability - 1, -1e3, 1e3)


def on_grid(at, start, points):
    """Integrate over a grid that is laid along the curvature at the mode. ``at`` gives the log density and the rest."""
    best = optimize.minimize(lambda x: -at(x)[0], start, method="Nelder-Mead", options={"xatol": 1e-5}).x
    axes = []
    for step in np.eye(len(best)):
        ends = [
            next((r for r in 1e-3 * 1.2 ** np.arange(50) if at(best + side * r * step)[0] < at(best)[0] - 32), 9.0)
            for side in (-1, 1)
        ]
        axes.append(np.linspace(-ends[0], ends[1], points * (3 if max(ends) > 3 else 1)))
    grid = best + np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(best))
    density, *rest = map(np.array, zip(*map(at, grid), strict=True))
    return special.softmax(density), *rest


def linear_posterior(y, design, wanted, scales, start, points=17):
    """Return the posterior of ``wanted @ b``, where y = design @ b + noise.

    ``scales`` maps a grid point to its log prior density, the prior sd of each b, and the sd of the noise.
    """
    gram, moment = design.T @ design, design.T @ y

    def at(point):
        log_prior, sd, noise = scales(point)
        factor = linalg.cholesky(np.eye(len(sd)) + gram * np.outer(sd, sd) / noise**2, lower=True)
        solved = linalg.solve_triangular(factor, np.column_stack([moment * sd / noise**2, (wanted * sd).T]), lower=True)
        data, rows = solved[:, 0], solved[:, 1:]
        evidence = (data @ data - y @ y / noise**2) / 2 - np.log(factor.diagonal()).sum() - len(y) * np.log(noise)
        return log_prior + evidence, data @ rows, (rows**2).sum(axis=0), noise**2

    return NormalMixture(*on_grid(at, start, points))


def log_exponential(log_x, rate=1.0):
    """The log density, up to a constant, of the logarithms of exponential variables."""
    return np.sum(log_x - rate * np.exp(log_x))


def hierarchical(groups=85, rows=900):
    """Groups with their own intercepts and slopes, as in the radon data."""
    rng = np.random.default_rng(0)
    group, floor = rng.integers(groups, size=rows), rng.random(rows) < 0.17
    y = 1.5 + rng.normal(0, 0.3, groups)[group] + floor * rng.normal(0, 0.4, groups)[group] + rng.normal(0, 0.7, rows)
    with pm.Model(coords={"group": range(groups)}) as model:
        mu, noise = pm.Normal("mu", 0, 10), pm.Exponential("noise", 1)
        a = pm.Exponential("a_sd", 1) * pm.Normal("a_z", dims="group")
        b = pm.Exponential("b_sd", 1) * pm.Normal("b_z", dims="group")
        pm.Normal("y", mu + a[group] + floor * b[group], noise, observed=y)

    def questions():
        own = np.eye(groups)
        design = np.column_stack([np.ones(rows), own[group], own[group] * floor[:, None]])
        wanted = np.column_stack([np.ones(groups), own, 0 * own])

        def scales(x):
            return log_exponential(x), np.repeat([10, *np.exp(x[:2])], [1, groups, groups]), np.exp(x[2])

        known = linear_posterior(y, design, wanted, scales, [-1, -1, -0.3], 13)
        with model:
            new, each = pm.Normal("new", mu + a[10], noise), pm.Normal("each", mu + a, noise, dims="group")
            excess = pm.Deterministic("excess", new - 5)
        return {
            "new": (new > 5, known.tail(5)[10]),
            "far": (new > 8, known.tail(8)[10]),
            "mean": (mu + a[10] > 2.7, known.tail(2.7, new=False)[10]),
            # Two groups hardly ever pass so high a limit together, so their probabilities add.
            "any new": (each.max() > 6, known.tail(6).sum()),
            "any mean": ((mu + a).max() > 3.3, known.tail(3.3, new=False).sum()),
            "each": (each > 5, known.tail(5)),
            "level": (new, known.level(1e-6, 10)),
            "excess": (excess, integrate.quad(lambda x: known.tail(x)[10], 5, 7, epsabs=0)[0]),
        }

    return Fitted(model, questions)


def volatility(days=250):
    """Returns with Student's tails, whose log scale walks at random."""
    rng = np.random.default_rng(1)
    y = np.exp(rng.normal(0, 0.1, days).cumsum()) * rng.standard_t(8, days)
    with pm.Model() as model:
        step, start = pm.Exponential("step", 10), pm.Normal("start")
        h = start + step * pt.concatenate([[0], pm.Normal("z", shape=days - 1).cumsum()])
        pm.StudentT("y", nu=8, sigma=pt.exp(h), observed=y)

    def questions():
        states = np.arange(-6, 4, 0.0125)
        likelihoods = stats.t.pdf(y[:, None], 8, scale=np.exp(states))

        def filtered(x):
            kernel = stats.norm.pdf(np.arange(-200, 201) * 0.0125, 0, np.exp(x[0]))
            belief, density = stats.norm.pdf(states), log_exponential(x, 10)
            for likelihood in likelihoods:
                total = belief @ likelihood
                today, density = belief * likelihood / total, density + np.log(total)
                belief = np.convolve(today, kernel / kernel.sum(), "same")
            return density, belief

        weight, beliefs = on_grid(filtered, [-2.3], 25)
        with model:
            new = pm.StudentT("new", nu=8, sigma=pt.exp(pm.Normal("next", h[-1], step)))
        return {"new": (new < -3, weight @ beliefs @ stats.t.cdf(-3, 8, scale=np.exp(states)))}

    return Fitted(model, questions)


def batches(count=2000):
    """Three strength tests from each of many batches, each with a mean of its own."""
    rng = np.random.default_rng(2)
    y = rng.normal(rng.normal(30, 1, (count, 1)), 2, (count, 3))
    with pm.Model() as model:
        mu, between, within = pm.Normal("mu", 30, 10), pm.Exponential("between", 1), pm.Exponential("within", 1)
        mean = mu + between * pm.Normal("z", shape=count)
        pm.Normal("y", mean[:, None], within, observed=y)

    def questions():
        averages, squares = y.mean(axis=1), 3 * y.var(axis=1).sum()

        def at(x):
            spread, noise = np.exp(2 * x[1:])
            total = spread + noise / 3
            density = stats.norm.logpdf(x[0], 30, 10) + log_exponential(x[1:]) - 2 * count * x[2] - squares / noise / 2
            density += stats.norm.logpdf(averages, x[0], np.sqrt(total)).sum()
            return density, [-x[0] - spread / total * (averages[7] - x[0])], [spread * noise / 3 / total], noise

        known = NormalMixture(*on_grid(at, [30, 0, 0.7], 21))
        with model:
            new = pm.Normal("new", mean[7], within)
        return {"new": (new < 20, known.tail(-20)[0]), "mean": (mean[7] < 26, known.tail(-26, new=False)[0])}

    return Fitted(model, questions)


def regression(rows=50_000):
    """Five predictors and very many rows."""
    rng = np.random.default_rng(3)
    x = np.column_stack([np.ones(rows), rng.normal(size=(rows, 5))])
    y, at = x @ [1, 0.5, -0.3, 0.2, 0, 0.1] + rng.normal(0, 0.8, rows), np.array([1, 2, -2, 1, 0, 1.0])
    with pm.Model() as model:
        b, noise = pm.Normal("b", 0, 5, shape=6), pm.Exponential("noise", 1)
        pm.Normal("y", x @ b, noise, observed=y)

    def questions():
        known = linear_posterior(y, x, at[None], lambda s: (log_exponential(s), np.full(6, 5.0), np.exp(s[0])), [0])
        limit = known.level(1e-7, new=False)
        with model:
            return {"new": (pm.Normal("new", at @ b, noise) > 7.5, known.tail(7.5)[0]), "mean": (at @ b > limit, 1e-7)}

    return Fitted(model, questions)


def hsgp(terms=40):
    """A Gaussian process by its Hilbert-space approximation, asked about a point just past its data."""
    rng = np.random.default_rng(4)
    x = np.sort(rng.uniform(-1, 1, 120))
    y, frequency = np.sin(4 * x) + rng.normal(0, 0.3, 120), np.pi * np.arange(1, terms + 1) / 4

    def basis(points):
        return np.sin(np.outer(np.add(points, 2), frequency)) / np.sqrt(2)

    def spectrum(height, length):
        return height * (16 / 3 * 5**2.5 / length**5) ** 0.5 * (5 / length**2 + frequency**2) ** -1.5

    with pm.Model() as model:
        height, length = pm.Exponential("height", 1), pm.LogNormal("length", -0.7, 0.5)
        b, noise = pm.Normal("z", shape=terms) * spectrum(height, length), pm.Exponential("noise", 1)
        pm.Normal("y", basis(x) @ b, noise, observed=y)

    def questions():
        def scales(s):
            return log_exponential(s[::2]) - 2 * (s[1] + 0.7) ** 2, spectrum(*np.exp(s[:2])), np.exp(s[2])

        known, f = linear_posterior(y, basis(x), basis([1.1]), scales, [0, -0.7, -1], 25), basis([1.1])[0] @ b
        with model:
            new = pm.Normal("new", f, noise)
        return {"new": (new > 1.5, known.tail(1.5)[0]), "mean": (f > 1, known.tail(1, new=False)[0])}

    return Fitted(model, questions)


def one_effect_each(groups, observe, log_likelihood, ask, tail):
    """Groups whose effects are normal around a common mean, and whose data have any law given the effect."""
    with pm.Model() as model:
        effect = pm.Normal("mu", 0, 2) + pm.Exponential("spread", 1) * pm.Normal("z", shape=groups)
        observe(effect)

    def questions():
        effects = np.linspace(-7, 7, 701)
        likelihood = log_likelihood(effects[:, None])
        likelihood = np.exp(likelihood - likelihood.max(axis=0))

        def at(x):
            prior = stats.norm.pdf(effects, x[0], np.exp(x[1])) + 1e-300
            prior /= prior.sum()
            evidence = prior @ likelihood
            density = np.log(evidence).sum() - x[0] ** 2 / 8 + log_exponential(x[1])
            return density, (prior * likelihood[:, 0]) @ tail(effects) / evidence[0]

        with model:
            return {
                "new": (ask(effect[0]), np.dot(*on_grid(at, [effects[likelihood.argmax(axis=0)].mean(), -0.5], 31)))
            }

    return Fitted(model, questions)


def claims(regions=300):
    """Insurance: a year's claims in each region, and the chance of many more in one of them next year."""
    rng = np.random.default_rng(5)
    counts = rng.poisson(6 * np.exp(rng.normal(0, 0.5, regions)))
    return one_effect_each(
        regions,
        lambda effect: pm.Poisson("counts", 6 * pt.exp(effect), observed=counts),
        lambda effect: stats.poisson.logpmf(counts, 6 * np.exp(effect)),
        lambda effect: pm.Poisson("new", 6 * pt.exp(effect)) > 28,
        lambda effect: stats.poisson.sf(28, 6 * np.exp(effect)),
    )


def floods(gauges=60):
    """Hydrology: eight yearly maxima at each gauge, and the chance that one passes its dike."""
    rng = np.random.default_rng(6)
    maxima = rng.gumbel(rng.normal(1, 0.6, gauges), 0.8, (8, gauges))
    return one_effect_each(
        gauges,
        lambda effect: pm.Gumbel("maxima", effect, 0.8, observed=maxima),
        lambda effect: stats.gumbel_r.logpdf(maxima[:, None], effect, 0.8).sum(axis=0),
        lambda effect: pm.Gumbel("new", effect, 0.8) > 14,
        lambda effect: stats.gumbel_r.sf(14, effect, 0.8),
    )


def clinics(count=150):
    """Medicine: complications in 40 operations at each clinic, and the chance that one clinic's true rate is high."""
    rng = np.random.default_rng(7)
    cases = rng.binomial(40, special.expit(rng.normal(-2, 0.6, count)))
    return one_effect_each(
        count,
        lambda effect: pm.Binomial("cases", 40, logit_p=effect, observed=cases),
        lambda effect: stats.binom.logpmf(cases, 40, special.expit(effect)),
        lambda effect: effect > -0.41,
        lambda effect: effect > -0.41,
    )


MODELS = {
    build.__name__: build for build in (hierarchical, volatility, batches, regression, hsgp, claims, floods, clinics)
}
MODELS |= {"batches x10": lambda: batches(20_000), "regression x10": lambda: regression(500_000)}
