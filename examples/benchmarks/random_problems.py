"""Random reliability problems with exact answers: ``random_problem(seed)`` returns a name and a problem.

A variant takes a generator, the length n of the vector x, and the probability wanted, and returns a ``Case``. A case
has one free level t, which is solved for. It is a threshold, or for a count the logarithm or probit of a rate, so that
discrete problems have the wanted probability too. No tail is computed as one minus a number near one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from problems import Problem
from scipy import linalg, optimize, special, stats

import pymc_rare as pmr

STEP = 0.01  #: The spacing of the quadrature over a standard normal, with nodes Z and weights W.
Z = np.arange(-10, 10, STEP)
W = STEP * stats.norm.pdf(Z)
NODES, WEIGHTS = special.roots_legendre(8)

#: Marginals: how to declare one, its law, and whether it fails high, as a load, or low, as a strength.
MARGINALS = {
    "normal": (lambda name, n, *_: pm.Normal(name, shape=n), stats.norm(), 1),
    "lognormal": (lambda name, n, *_: pm.LogNormal(name, 1, 0.5, shape=n), stats.lognorm(0.5, scale=np.e), 1),
    "exponential": (lambda name, n, *_: pm.Exponential(name, 1, shape=n), stats.expon(), 1),
    "Gumbel": (lambda name, n, *_: pm.Gumbel(name, 10, 2, shape=n), stats.gumbel_r(10, 2), 1),
    "Weibull": (lambda name, n, *_: pm.Weibull(name, 5, 3, shape=n), stats.weibull_min(5, scale=3), -1),
    "uniform": (lambda name, n, *_: pm.Uniform(name, 0, 1, shape=n), stats.uniform(), -1),
}
VARIANTS = {}  #: By name: the family, the function, and the least and greatest n.


@dataclass
class Case:
    words: str
    margin: Callable  #: (m, t, x, *others), where m is NumPy or PyTensor, and arrays may have a leading batch axis.
    tail: Callable  #: The probability that the margin is at most 0, monotone in t.
    bracket: tuple = (-10, 12)
    declare: Callable = MARGINALS["normal"][0]  #: (name, length, t, *others) declares a piece of x.
    others: Callable = tuple  #: Declares the variables besides x.
    logic: Callable | None = None  #: (t, x, *others) is the same event, written as logic.


def variant(family, least=2, most=2000):
    def register(function):
        VARIANTS[function.__name__] = family, function, least, most
        return function

    return register


def sf(z):
    return special.ndtr(-z)


def isf(p):
    return -special.ndtri(p)


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def whole(rng, low, high):
    return int(log_uniform(rng, low, high + 1))


def either(q, counts=1):
    """The chance that any of some independent events happens, along the last axis."""
    with np.errstate(divide="ignore"):
        return -np.expm1((counts * np.log1p(-q)).sum(-1))


def quantiles(law):
    """The values of a law at the normal scores Z."""
    return np.where(Z < 0, law.ppf(sf(-Z)), law.isf(sf(Z)))


def direction(rng, n):
    """A unit vector with equal, random or decaying weights."""
    weights = pick(rng, np.ones(n), rng.normal(size=n), 1 / np.arange(1, n + 1))
    return weights / np.linalg.norm(weights)


def frame(rng, n, k):
    return np.linalg.qr(rng.normal(size=(n, k)))[0]


def system(rng, n, k, rotated, shared, classes, combine, logic, chance, words):
    """A system of k branches, independent given a shared variable, in up to ``classes`` classes of reliability.

    ``combine`` takes the branches' margins to the system's, and ``logic`` their failures to its failure. ``chance``
    takes each class's probability of failure and its size to the system's probability.
    """
    marginal = "normal" if rotated or shared or rng.random() < 0.4 else pick(rng, *MARGINALS)
    declare, law, sign = MARGINALS[marginal]
    offsets = rng.uniform(0, rng.uniform(0.2, 1.5), pick(rng, 1, min(k, classes)))
    member = np.arange(k) % len(offsets)
    units = log_uniform(rng, 0.03, 30, k) if (scaled := rng.random() < 0.35) else 1.0
    axes = frame(rng, n, k) if rotated else None
    rho = rng.uniform(0.05, 0.8) if shared else 0.0
    common, weights = (Z[:, None], W) if shared else (np.zeros((1, 1)), np.ones(1))

    @cache
    def limits(t):
        return (law.isf if sign > 0 else law.ppf)(sf(t + offsets))[member]

    def margins(t, x, *z):
        load = x @ axes if rotated else x[..., :k]
        load = rho**0.5 * z[0][..., None] + (1 - rho) ** 0.5 * load if shared else load
        return units * (limits(t) - load if sign > 0 else load - limits(t))

    notes = {"rotated": rotated, "shared": shared, "unequal": len(offsets) > 1, "units": scaled, marginal: True}
    return Case(
        ", ".join([words, *(note for note, holds in notes.items() if holds)]),
        lambda m, *args: combine(m, margins(*args)),
        lambda t: weights @ chance(sf((t + offsets - rho**0.5 * common) / (1 - rho) ** 0.5), np.bincount(member)),
        declare=declare,
        others=lambda: [pm.Normal("shared")] if shared else [],
        logic=lambda *args: logic(margins(*args) <= 0),
    )


def mechanisms(rng, n):
    """A plane, a sphere and a corner on separate variables: their margins, given the probability of each."""
    corner = whole(rng, 2, min(6, n - 3))
    end = corner + whole(rng, 2, n - corner - 1)
    weights, units = direction(rng, n - end), pick(rng, np.ones(3), log_uniform(rng, 0.1, 10, 3))
    return lambda m, q, x: [
        units[0] * (isf(q[0]) - x[..., end:] @ weights),
        units[1] * (stats.chi2.isf(q[1], end - corner) ** 0.5 - m.sqrt((x[..., corner:end] ** 2).sum(-1))),
        units[2] * (isf(q[2] ** (1 / corner)) - x[..., :corner].min(-1)),
    ]


@variant("unions")
def series(rng, n, p, k=None, shared=False):
    rotated, k = k is not None, k or n
    return system(rng, n, k, rotated, shared, 8, lambda m, g: g.min(-1), pt.any, either, f"{k} branches")


@variant("unions")
def rotated_series(rng, n, p):
    return series(rng, n, p, whole(rng, 2, min(n, 200_000 // n)), rng.random() < 0.3)


@variant("unions")
def shared_series(rng, n, p):
    return series(rng, n, p, shared=True)


@variant("unions", least=5)
def unlike_branches(rng, n, p):
    margins, shares = mechanisms(rng, n), rng.dirichlet(np.ones(3))
    return Case(
        "plane, sphere or corner",
        lambda m, t, x: m.stack(margins(m, shares * sf(t), x)).min(0),
        lambda t: either(shares * sf(t)),
        logic=lambda t, x: pt.any(pt.stack(margins(pt, shares * sf(t), x)) <= 0),
    )


@variant("intersections")
def parallel(rng, n, p):
    rotated, shared = n > 100 or rng.random() < 0.3, rng.random() < 0.3
    k = whole(rng, 2, min(n, 100)) if rotated else n
    return system(
        rng, n, k, rotated, shared, 8, lambda m, g: g.max(-1), pt.all, lambda q, c: (q**c).prod(-1), f"{k} branches"
    )


@variant("intersections", least=4)
def series_of_parallel(rng, n, p):
    size, rotated = whole(rng, 2, min(8, n // 2)), rng.random() < 0.3
    groups = whole(rng, 2, min(n, 100) // size) if rotated else n // size
    index = np.arange(groups * size).reshape(groups, size)
    return system(
        rng, n, index.size, rotated, rng.random() < 0.3, 1,
        lambda m, g: g[..., index].max(-1).min(-1),
        lambda failed: failed[index].all(-1).any(),
        lambda q, _: either(q**size, groups),
        f"{groups} groups of {size}",
    )  # fmt: skip


@variant("intersections")
def box(rng, n, p):
    k = whole(rng, 2, min(n, 20))
    axes, centre = frame(rng, n, k), rng.uniform(0, 1, k) * isf(p) / k**0.5
    widths = rng.uniform(0.5, 2, k)
    return Case(
        f"{k} sides",
        lambda m, t, x: (abs(x @ axes - centre) / widths).max(-1) - np.exp(t),
        lambda t: np.prod(sf(centre - np.exp(t) * widths) - sf(centre + np.exp(t) * widths)),
        (-18, 3),
        logic=lambda t, x: pt.all(abs(x @ axes - centre) <= np.exp(t) * widths),
    )


@variant("intersections")
def band(rng, n, p):
    weights, width = direction(rng, n), log_uniform(rng, 0.05, 1)
    return Case(
        f"width {width:.2f}",
        lambda m, t, x: abs(x @ weights - t - width / 2) - width / 2,
        lambda t: sf(t) - sf(t + width),
        (0, 12),
        logic=lambda t, x: (x @ weights >= t) & (x @ weights <= t + width),
    )


def bernoulli(name, n, t):
    return pm.Bernoulli(name, sf(t), shape=n)


@variant("counts")
def bernoulli_count(rng, n, p):
    k, rho = whole(rng, 2, max(2, n // 2)), pick(rng, 0, rng.uniform(0.05, 0.6))
    return Case(
        f"{k} or more" + ", shared" * (rho > 0),
        lambda m, t, x, *z: k - x.sum(-1),
        lambda t: W @ stats.binom.sf(k - 1, n, sf((t - rho**0.5 * Z) / (1 - rho) ** 0.5)),
        declare=lambda name, size, t, z=0: pm.Bernoulli(
            name, pt.erfc((t - rho**0.5 * z) / (2 - 2 * rho) ** 0.5) / 2 if rho else sf(t), shape=size
        ),
        others=lambda: [pm.Normal("shared")] if rho else [],
    )


@variant("counts", least=3)
def weighted_count(rng, n, p):
    weights = rng.integers(1, rng.integers(3, 9), n)
    k = whole(rng, weights.max() + 1, max(weights.max() + 1, min(150, weights.sum() // 2)))

    def tail(t):
        law = np.ones(1)
        for weight, count in zip(*np.unique(weights, return_counts=True), strict=True):
            counts = np.arange(count + 1)
            law = np.convolve(law, np.bincount(np.minimum(weight * counts, k), stats.binom.pmf(counts, count, sf(t))))
        return law[k:].sum()

    return Case(f"{k} or more", lambda m, t, x: k - x @ weights, tail, declare=bernoulli)


@variant("counts", least=3)
def exceedance_count(rng, n, p):
    k = whole(rng, 2, max(2, n // 2))
    return system(
        rng, n, n, n <= 300 and rng.random() < 0.25, rng.random() < 0.4, 1,
        lambda m, g: m.sort(g, axis=-1)[..., k - 1],
        lambda failed: failed.sum() >= k,
        lambda q, _: stats.binom.sf(k - 1, n, q[:, 0]),
        f"{k} or more",
    )  # fmt: skip


@variant("counts", most=30)
def poisson_count(rng, n, p):
    k, shape = whole(rng, 3, 100), pick(rng, 0, rng.uniform(2, 20))
    return Case(
        f"{k} or more" + ", shared" * (shape > 0),
        lambda m, t, x, *z: k - x.sum(-1),
        lambda t: special.betainc(k, shape, 1 / (1 + shape / np.exp(t))) if shape else special.gammainc(k, np.exp(t)),
        (-12, 6),
        lambda name, size, t, z=1: pm.Poisson(name, z * np.exp(t) / n, shape=size),
        lambda: [pm.Gamma("shared", shape, shape)] if shape else [],
    )


@variant("sums")
def normal_sum(rng, n, p):
    weights, gap = direction(rng, n), pick(rng, 0, rng.uniform(0, 0.5))
    if rng.random() < 0.5:
        return Case("one-sided", lambda m, t, x: t - x @ weights, sf)
    return Case(
        "two-sided",
        lambda m, t, x: m.minimum(t - x @ weights, t + gap + x @ weights),
        lambda t: sf(t) + sf(t + gap),
        logic=lambda t, x: (x @ weights >= t) | (x @ weights <= -t - gap),
    )


@variant("sums")
def lognormal_product(rng, n, p):
    powers, two = direction(rng, n), rng.random() < 0.5

    def margin(m, t, x):
        product = ((x / np.e) ** powers).prod(-1)
        return np.exp(t / 2) - (m.maximum(product, 1 / product) if two else product)

    words = "two-sided" if two else "one-sided"
    return Case(words, margin, lambda t: (1 + two) * sf(t), declare=MARGINALS["lognormal"][0])


def gamma_total(rng, n, shape, term, declare):
    """A tail, or both, of a sum of gamma terms with one weight or two.

    The sum is gamma with a shape that is raised by a negative binomial count, so both tails are positive series.
    """
    heavy, weight = whole(rng, 1, n - 1), pick(rng, 1.0, rng.uniform(1.5, 4))
    weights, count = np.where(np.arange(n) < heavy, weight, 1.0), stats.nbinom(heavy * shape, 1 / weight)
    extra = np.arange(count.mean() + 12 * count.std() + 60 * (weight - 1) + 1)
    mass, shapes, side = count.pmf(extra), n * shape + extra, pick(rng, "upper", "upper", "lower", "both")
    # The limits are quantiles of the gamma with the same two moments.
    scale = weights @ weights / weights.sum()
    near = stats.gamma(shape * weights.sum() / scale, scale=scale)

    def margin(m, t, x):
        high, low = near.isf(sf(t)) - term(x) @ weights, term(x) @ weights - near.ppf(sf(t))
        return {"upper": high, "lower": low, "both": m.minimum(high, low)}[side]

    def tail(t):
        high = mass @ special.gammaincc(shapes, near.isf(sf(t))) if side != "lower" else 0
        return high + (mass @ special.gammainc(shapes, near.ppf(sf(t))) if side != "upper" else 0)

    return Case(side + ", weighted" * (weight > 1), margin, tail, (0, 12), declare)


@variant("sums")
def exponential_sum(rng, n, p):
    return gamma_total(rng, n, 1, lambda x: x, MARGINALS["exponential"][0])


@variant("sums", most=20)
def gamma_sum(rng, n, p):
    shape = log_uniform(rng, 0.5, 8)
    return gamma_total(rng, n, shape, lambda x: x, lambda name, size, t: pm.Gamma(name, shape, 1, shape=size))


@variant("sums")
def load_plus_noise(rng, n, p):
    declare, law, _ = MARGINALS[marginal := pick(rng, "lognormal", "exponential", "Gumbel")]
    weights, weight = direction(rng, n), log_uniform(rng, 0.2, 1.5) / law.std()
    loads = weight * quantiles(law)
    return Case(
        marginal,
        lambda m, t, x, load: t - weight * load - x @ weights,
        lambda t: W @ sf(t - loads),
        (0, 150),
        others=lambda: [declare("load", ())],
    )


@variant("quadratic forms")
def chi_square(rng, n, p):
    return gamma_total(rng, n, 0.5, lambda x: x**2 / 2, MARGINALS["normal"][0])


@variant("quadratic forms")
def noncentral(rng, n, p):
    distance, sign = rng.uniform(0.5, 5), pick(rng, 1, -1)
    centre, law = distance * direction(rng, n), stats.ncx2(n, distance**2)
    return Case(
        "outside" if sign > 0 else "inside",
        lambda m, t, x: sign * (np.exp(t) - ((x - centre) ** 2).sum(-1)),
        lambda t: (law.sf if sign > 0 else law.cdf)(np.exp(t)),
        (np.log(law.mean()), np.log(law.mean() + 25 * law.std())) if sign > 0 else (np.log(n) - 70 / n**0.5, 8),
    )


@variant("quadratic forms", least=3)
def ratio(rng, n, p):
    k = whole(rng, 1, n - 2)
    return Case(
        f"{k} squares over {n - k}",
        lambda m, t, x: t - m.log((x[..., :k] ** 2).sum(-1) / (x[..., k:] ** 2).sum(-1)),
        lambda t: special.betainc((n - k) / 2, k / 2, special.expit(-t)),
        (-10, 40),
    )


@variant("quadratic forms")
def paraboloid(rng, n, p):
    axis, bend = direction(rng, n), pick(rng, 1, -1) * log_uniform(rng, 0.1, 2) / (2 * n - 2) ** 0.5
    lifts = bend * (quantiles(stats.chi2(n - 1)) - n + 1)
    return Case(
        "concave" if bend > 0 else "convex",
        lambda m, t, x: t - x @ axis - bend * ((x**2).sum(-1) - (x @ axis) ** 2 - n + 1),
        lambda t: W @ sf(t - lifts),
        (0, 100),
    )


def passage(rng, n, phi, drift, path):
    """The first passage of y[i] = phi y[i - 1] + drift + x[i] from 0, by a transfer matrix on Gauss panels."""
    two, spread = rng.random() < 0.4, np.sum(phi ** (2.0 * np.arange(n))) ** 0.5

    def tail(t):
        low = -t if two else -7 * spread
        edges, width = np.linspace(low, t, int((t - low) / 3) + 2, retstep=True)
        y = (edges[:-1, None] + width * (NODES + 1) / 2).ravel()
        means = phi * np.append(y, 0) + drift
        kernel = np.exp(-(np.minimum(abs(y - means[:, None]), 20) ** 2) / 2)
        kernel *= np.resize(WEIGHTS, len(y)) * width / (8 * np.pi) ** 0.5
        within = at_once = sf(t - means) + two * sf(t + means)
        for _ in range(n - 1):
            within = at_once + kernel @ within[:-1]
        return within[-1]

    def heights(m, x):
        return abs(path(m, x)) if two else path(m, x)

    return Case(
        ("two-sided" if two else "one-sided") + f", phi {phi:.2f}, drift {drift:.2f}",
        lambda m, t, x: t - heights(m, x).max(-1),
        tail,
        (0.1, 8.5 * spread + n * (abs(drift) if two else 0)),
        logic=lambda t, x: pt.any(heights(pt, x) >= t),
    )


@variant("paths", most=200)
def normal_walk(rng, n, p):
    drift = pick(rng, 0, -rng.uniform(0, 3) / (n + 20) ** 0.5)
    return passage(rng, n, 1, drift, lambda m, x: m.cumsum(x + drift, axis=-1))


@variant("paths", most=500)
def autoregression(rng, n, p):
    phi = pick(rng, rng.uniform(-0.8, 0.8), rng.uniform(0.8, 0.97))
    response = np.triu(linalg.toeplitz(phi ** np.arange(n)))
    return passage(rng, n, phi, 0, lambda m, x: x @ response)


@variant("paths")
def ruin(rng, n, p):
    """Exponential claims against a steady premium. The time of ruin has a generalised Poisson law."""
    premium, k = 1 + log_uniform(rng, 0.01, 1), np.arange(1, n + 1)
    return Case(
        f"premium {premium:.2f}",
        lambda m, t, x: t - m.cumsum(x - premium, axis=-1).max(-1),
        lambda t: (t + premium) / (t + premium * k) @ stats.poisson.pmf(k - 1, t + premium * k),
        (0, 500),
        MARGINALS["exponential"][0],
        logic=lambda t, x: pt.any(pt.cumsum(x - premium) >= t),
    )


@variant("paths", least=4)
def lattice_walk(rng, n, p):
    """Steps of one up or down. The time of passage follows from the hitting time theorem."""
    barrier = whole(rng, max(2, int(n**0.5)), min(n - 1, int(7 * n**0.5)))
    k = np.arange(barrier, n + 1, 2)
    return Case(
        f"barrier {barrier}",
        lambda m, t, x: barrier - m.cumsum(2 * x - 1, axis=-1).max(-1),
        lambda t: barrier / k @ stats.binom.pmf((k + barrier) // 2, k, sf(t)),
        declare=bernoulli,
        logic=lambda t, x: pt.any(pt.cumsum(2 * x - 1) >= barrier),
    )


@variant("paths", least=4)
def moving_count(rng, n, p):
    """k failures in a window, by a Markov chain on the last outcomes with one absorbing state."""
    window = rng.integers(2, min(n, 9))
    k, size = rng.integers(2, window + 1), 2 ** (window - 1)

    def counts(x):
        return sum(x[..., i : n - window + 1 + i] for i in range(window))

    def tail(t):
        chain, state = np.diag(np.append(np.zeros(size), 1)), np.arange(size)
        for bit, chance in enumerate([sf(-t), sf(t)]):
            chain[state, np.where(np.bitwise_count(state) + bit >= k, size, (2 * state + bit) % size)] += chance
        return np.linalg.matrix_power(chain, n)[0, -1]

    return Case(
        f"{k} in {window}",
        lambda m, t, x: k - counts(x).max(-1),
        tail,
        (-5, 8),
        bernoulli,
        logic=lambda t, x: pt.any(counts(x) >= k),
    )


@variant("paths", least=3, most=500)
def moving_sum(rng, n, p):
    """Sums of two neighbours. The grid is symmetric about t / 2, so that t - y is the grid reversed."""

    def tail(t):
        y = t / 2 + np.append(-Z[Z > STEP / 2][::-1], Z[Z > -STEP / 2])
        weights, at_once, failed = STEP * stats.norm.pdf(y), sf(t - y), 0
        for _ in range(n - 1):
            mass = weights * failed
            failed = at_once + (mass.cumsum() - mass / 2)[::-1]
        return weights @ failed

    return Case(
        "window 2",
        lambda m, t, x: t - (x[..., 1:] + x[..., :-1]).max(-1),
        tail,
        (2, 12),
        logic=lambda t, x: pt.any(x[1:] + x[:-1] >= t),
    )


@variant("mixtures")
def rare_regime(rng, n, p):
    weights, chance = direction(rng, n), p ** rng.uniform(0.3, 0.95)
    share, scale = rng.uniform(0.1, 0.95), pick(rng, 1, rng.uniform(1, 3))
    shift = isf((1 - share) * p) - scale * isf(share * p / chance)
    return Case(
        f"chance {chance:.0e}, share {share:.2f}",
        lambda m, t, x, rare: t - m.where(rare, shift + scale * (x @ weights), x @ weights),
        lambda t: (1 - chance) * sf(t) + chance * sf((t - shift) / scale),
        others=lambda: [pm.Bernoulli("rare", chance)],
    )


def sum_or_maximum(rng, n):
    """A statistic of n variables: its name, itself, and its tail for standard normals."""
    weights = direction(rng, n)
    return pick(
        rng,
        ("sum", lambda x: x @ weights, sf),
        ("maximum", lambda x: x.max(-1), lambda t: either(sf(t)[:, None], n)),
    )


@variant("mixtures")
def scale_mixture(rng, n, p):
    words, statistic, tail = sum_or_maximum(rng, n)
    sigma, shape = rng.uniform(0.1, 0.6), rng.uniform(2, 15)
    kind, declare, law = pick(
        rng,
        ("lognormal", lambda: pm.LogNormal("precision", 0, 2 * sigma), stats.lognorm(2 * sigma)),
        ("gamma", lambda: pm.Gamma("precision", shape, shape), stats.gamma(shape, scale=1 / shape)),
    )
    roots = quantiles(law) ** 0.5
    return Case(
        f"{words}, {kind} precision",
        lambda m, t, x, precision: np.exp(t) - statistic(x),
        lambda t: W @ tail(np.exp(t) * roots),
        (0, 10),
        lambda name, size, t, precision: pm.Normal(name, 0, precision**-0.5, shape=size),
        lambda: [declare()],
    )


@variant("mixtures", least=5)
def switch(rng, n, p):
    margins, shares = mechanisms(rng, n), rng.dirichlet(np.ones(3))
    chances = rng.permutation([1, *p ** rng.uniform(0, 0.6, 2)])
    chances /= chances.sum()

    def margin(m, t, x, mode):
        plane, sphere, corner = margins(m, shares * sf(t) / chances, x)
        return m.where(mode < 1, plane, m.where(mode < 2, sphere, corner))

    return Case("plane, sphere or corner", margin, sf, others=lambda: [pm.Categorical("mode", chances)])


@variant("mixtures")
def hierarchical_mean(rng, n, p):
    words, statistic, tail = sum_or_maximum(rng, n)
    gain = abs(statistic(np.ones(n)))
    tau = log_uniform(rng, 0.3, 3) / max(gain, 1)
    return Case(
        words,
        lambda m, t, x, mean: t - statistic(x),
        lambda t: W @ tail(t - tau * gain * Z),
        (0, 40),
        lambda name, size, t, mean: pm.Normal(name, mean, 1, shape=size),
        lambda: [pm.Normal("mean", 0, tau)],
    )


@variant("mixtures", most=1000)
def compound_loss(rng, n, p):
    chance, k = log_uniform(rng, 0.03, min(10, n / 2)) / n, np.arange(1, n + 1)
    mass = stats.binom.pmf(k, n, chance)
    return Case(
        f"{n} switches",
        lambda m, t, x, hit: t - (x * hit).sum(-1),
        lambda t: mass @ special.gammaincc(k, t),
        (0, 200),
        MARGINALS["exponential"][0],
        lambda: [pm.Bernoulli("hit", chance, shape=n)],
    )


FAMILIES = list(dict.fromkeys(family for family, *_ in VARIANTS.values()))


def random_problem(seed, probability=None, variant=None, boxed=None, largest=2000):
    """Return a name, which starts with the family and a colon, and a problem.

    The probability (from 1e-12 to 1e-2), the variant and whether it is a black box are drawn unless given.
    ``largest`` bounds the length of x.
    """
    rng = np.random.default_rng([seed, 1])  # Not the stream of a sampler that is given the same seed.
    family = pick(rng, *FAMILIES)
    drawn = pick(rng, *(name for name in VARIANTS if VARIANTS[name][0] == family))
    wanted, hidden = log_uniform(rng, 1e-12, 1e-3), rng.random() < 0.5
    variant, probability, boxed = variant or drawn, probability or wanted, hidden if boxed is None else boxed
    family, function, least, most = VARIANTS[variant]
    total = whole(rng, least, min(most, largest))
    n = whole(rng, least, total) if rng.random() < 0.25 else total
    pieces = min(total, pick(rng, 1, 1, whole(rng, 2, 4)))
    sizes = np.diff([0, *np.sort(rng.choice(np.arange(1, total), pieces - 1, replace=False)), total]).tolist()
    as_logic = rng.random() < 0.6
    case = function(rng, n, probability)
    t = optimize.brentq(lambda t: np.log(max(case.tail(t), 1e-300) / probability), *case.bracket, xtol=1e-6)

    def arguments(m, values):
        x = m.concatenate(values[:pieces], axis=-1) if pieces > 1 else values[0]
        return t, x[..., :n] if n < total else x, *values[pieces:]

    def margin(*values):
        return 1.0 * case.margin(np, *arguments(np, values))

    def build():
        others = case.others()
        values = [*(case.declare(f"x{i}", size, t, *others) for i, size in enumerate(sizes)), *others]
        if boxed:
            return pmr.blackbox(margin, batched=True)(*values)
        if as_logic and case.logic:
            return case.logic(*arguments(pt, values))
        found = case.margin(pt, *arguments(pt, values))
        return found <= 0 if as_logic else found

    words = [variant.replace("_", " "), case.words, f"n = {total}"]
    words += [f"{total - n} irrelevant"] * (n < total) + [f"{pieces} pieces"] * (pieces > 1)
    words += ["black box" if boxed else "graph, logic" if as_logic else "graph, margin"]
    return f"{family}: {', '.join(words)}", Problem(build, float(case.tail(t)))
