"""Black boxes for few calls, each with its true probability, a budget, and a goal for the median error at that budget.

The eight standard ones have true values from quadrature or from 8 million importance draws.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pymc as pm
from scipy import integrate, special, stats

import pymc_rare as pmr


@dataclass(frozen=True)
class Costly:
    margin: Callable  #: Of a matrix with a row for each call.
    inputs: list  #: For each, its family, its mean and its standard deviation.
    probability: float
    calls: int
    goal: float = np.nan

    def model(self):
        with pm.Model() as model:
            x = [
                pm.Normal(f"x{i}", mean, sd)
                if family == "Normal"
                else getattr(pm, family)(f"x{i}", **pmr.from_moments(getattr(pm, family), mean, sd))
                for i, (family, mean, sd) in enumerate(self.inputs)
            ]
            return model, pmr.blackbox(self.margin, batched=True)(pm.math.stack(x))


def four_branch(x):
    along, across = (x[:, 0] + x[:, 1]) / 2**0.5, x[:, 0] - x[:, 1]
    return np.minimum(3 + 0.1 * across**2 - np.abs(along), 7 / 2**0.5 - np.abs(across))


def oscillator(x):
    mass, first, second, yields, force, duration = x.T
    return 3 * yields - np.abs(2 * force / (first + second) * np.sin(np.sqrt((first + second) / mass) * duration / 2))


def truss(x):
    chords, diagonals = x[:, 4:] @ [36, 100, 140, 140, 100, 36], x[:, 4:] @ [2, 6, 10, 10, 6, 2]
    return 0.12 - chords / (x[:, 0] * x[:, 2]) - 2**0.5 * diagonals / (x[:, 1] * x[:, 3])


def damped(x):
    """The force in the secondary spring of a two-mass oscillator under white noise."""
    mass, small_mass, stiffness, small_stiffness, zp, zs, capacity, intensity = x.T
    wp, ws = np.sqrt(stiffness / mass), np.sqrt(small_stiffness / small_mass)
    wa, za = (wp + ws) / 2, (zp + zs) / 2
    coupling = za * zs / (zp * zs * (4 * za**2 + ((wp - ws) / wa) ** 2) + small_mass / mass * za**2)
    variance = np.pi * intensity / (4 * zs * ws**3) * coupling * (zp * wp**3 + zs * ws**3) * wp / (4 * za * wa**4)
    return capacity - 3 * small_stiffness * np.sqrt(variance)


def lognormal(*pairs):
    return [("LogNormal", mean, cov * mean) for mean, cov in pairs]


def damped_inputs(capacity):
    return lognormal(
        (1.5, 0.1), (0.01, 0.1), (1, 0.2), (0.01, 0.2), (0.05, 0.4), (0.02, 0.5), (capacity, 0.1), (100, 0.1)
    )


NORMAL = [("Normal", 0.0, 1.0)]
OSCILLATOR = [("Normal", *x) for x in ((1, 0.05), (1, 0.1), (0.1, 0.01), (0.5, 0.05), (1, 0.2), (1, 0.2))]
TRUSS = lognormal((2.1e11, 0.1), (2.1e11, 0.1), (2e-3, 0.1), (1e-3, 0.1)) + [("Gumbel", 5e4, 7.5e3)] * 6
RP28 = [("Normal", 78064, 11710), ("Normal", 0.0104, 0.00156)]

STANDARD = {
    "four-branch": Costly(four_branch, NORMAL * 2, 2.222795e-3, 50, 0.03),
    "oscillator": Costly(oscillator, OSCILLATOR, 2.85965e-2, 50, 0.03),
    "truss": Costly(truss, TRUSS, 1.5196e-3, 50, 0.04),
    "RP28": Costly(lambda x: x[:, 0] * x[:, 1] - 146.14, RP28, 1.453295e-7, 50, 0.03),
    "rackwitz-40": Costly(
        lambda x: 40 + 0.6 * 40**0.5 - x.sum(axis=1), lognormal((1, 0.2)) * 40, 1.98234e-3, 200, 0.05
    ),
    "rastrigin": Costly(
        lambda x: 10 - (x**2 - 5 * np.cos(2 * np.pi * x)).sum(axis=1), NORMAL * 2, 7.2967e-2, 400, 0.05
    ),
    "damped": Costly(damped, damped_inputs(15), 4.7813e-3, 400, 0.07),
    "damped-rare": Costly(damped, damped_inputs(27.5), 3.7877e-7, 600, 0.1),
}


def hidden_jump(x):
    """Nearly all its probability is in a region that the smooth part gives no sign of."""
    return np.where(x[:, 0] > 3.75, -1.0, 5.5 - x[:, 1:].sum(axis=1) / 8**0.5)


HIDDEN_JUMP = {"hidden jump": Costly(hidden_jump, NORMAL * 9, stats.norm.sf(3.75) + stats.norm.sf(5.5), 300)}


@dataclass(frozen=True)
class Built:
    """A model that is more than one black box of independent inputs."""

    event: Callable  #: Declares the variables, and returns the event.
    probability: float
    calls: int
    goal: float = np.nan

    def model(self):
        with pm.Model() as model:
            return model, self.event()


def box(function, **options):
    return pmr.blackbox(function, batched=True, **options)


def normal_mean(function):
    return integrate.quad(lambda z: function(z) * stats.norm.pdf(z), -12, 12, epsabs=0, limit=500)[0]


def epidemic():
    """The final size of an SIR epidemic, which is 0 below R0 = 1. It passes 0.9 where R0 > ln(10) / 0.9."""

    def attack_rate(contacts, chance, days):
        r0 = contacts * chance * days
        return 1 + special.lambertw(-r0 * np.exp(-r0)).real / r0

    inputs = (pm.LogNormal(name, np.log(x), 0.1) for name, x in (("contacts", 8), ("chance", 0.03), ("days", 5)))
    return box(attack_rate)(*inputs) > 0.9


def diode():
    """The current of a diode, over many decades."""
    current = box(lambda volts, leak: leak * np.expm1(volts / 0.026))
    return current(pm.Normal("volts", 0.55, 0.012), pm.LogNormal("leak", np.log(1e-12), 0.3)) > 0.1


def slope():
    """A soil of 100 layers, ten times the inputs of the truss, whose settlement is a sum of exponentials."""
    weights = np.exp(-np.arange(100) / 30)
    weights /= np.linalg.norm(weights)
    return (
        box(lambda x: np.exp(0.3 * x @ weights) + 0.1 * x @ weights)(pm.Normal("layers", shape=100))
        > np.exp(1.35) + 0.45
    )


def rounded():
    """A solver that prints three digits."""
    return box(lambda x: np.round(np.exp(0.1 * x.sum(axis=1)), 2))(pm.Normal("x", shape=4)) > 2.205


def masked():
    """A second way of failing, which a gentler first one hides until close to it."""
    return box(lambda x: np.minimum(4 - x[:, 0], 6 * (3.7 - x[:, 1])))(pm.Normal("x", shape=5))


def sphere():
    """Failure in every direction."""
    return box(lambda x: np.linalg.norm(x, axis=1))(pm.Normal("x", shape=6)) > 7


def pumps():
    """Discrete inputs beside continuous ones, one of them rare."""
    head = box(lambda demand, out, fire: 30 - 2 * demand - 4 * out - 7 * fire)
    return head(pm.Normal("demand"), pm.Binomial("out", 2, 0.1), pm.Bernoulli("fire", 1e-3)) < 13


def fleet():
    """A hierarchical model with data: the margin of a new unit, beside a load that no black box reads."""
    mean = pm.Normal("mean", 0, 1)
    pm.Normal("tests", pm.Normal("units", mean, 0.5, shape=12), 0.5, observed=np.linspace(-0.5, 1.5, 12))
    strength = box(lambda unit, wear: np.exp(0.2 * unit - 0.1 * wear))(pm.Normal("new", mean, 0.5), pm.Normal("wear"))
    return pm.LogNormal("load", -0.8, 0.1) > strength


def calibrated():
    """A black box in the likelihood and in the event."""
    x, response = pm.Normal("x", shape=3), box(lambda x: np.exp(0.3 * np.cumsum(x, axis=1)), shape=3)
    y = response(x)
    pm.Normal("measured", pm.math.log(y[:2]), 0.06, observed=[0.3, 0.45])
    return y[2] > np.exp(1.8)


def _calibrated_probability():
    sums, seen = 0.3 * np.tri(3), np.array([0.3, 0.45])
    covariance = np.linalg.inv(np.eye(3) + sums[:2].T @ sums[:2] / 0.06**2)
    mean = covariance @ sums[:2].T @ seen / 0.06**2
    return stats.norm.sf(1.8, sums[2] @ mean, np.sqrt(sums[2] @ covariance @ sums[2]))


def two_solvers():
    """A compound event of two black boxes in different units, one feeding the other."""
    flow = box(lambda rain: 100 * np.exp(0.4 * rain))(pm.Normal("rain"))
    level = box(lambda flow, roughness: (flow * roughness) ** 0.6)(flow, pm.LogNormal("roughness", np.log(0.03), 0.3))
    return (level > 7) | ((flow > 300) & (pm.Bernoulli("stuck", 0.01) > 0))


def _two_solvers_probability():
    def given(rain):
        high = stats.norm.sf((np.log(7) / 0.6 - np.log(3) - 0.4 * rain) / 0.3)
        return high + (1 - high) * 0.01 * (rain > np.log(3) / 0.4)

    return normal_mean(given)


_sf, _out = stats.norm.sf, stats.binom.pmf(np.arange(3), 2, 0.1)
OTHERS = {
    "epidemic": Built(epidemic, _sf(np.log(np.log(10) / 0.9 / 1.2) / 0.03**0.5), 60),
    "diode": Built(diode, _sf((np.log(1e11) - 0.55 / 0.026) / np.hypot(0.012 / 0.026, 0.3)), 40),
    "100 layers": Built(slope, _sf(4.5), 400),
    "rounded": Built(rounded, _sf(np.log(2.205) / 0.2), 80),
    "masked": Built(masked, 1 - (1 - _sf(4)) * (1 - _sf(3.7)), 150),
    "sphere": Built(sphere, stats.chi.sf(7, 6), 150),
    "pumps": Built(pumps, _out @ (0.999 * _sf(8.5 - 2 * np.arange(3)) + 0.001 * _sf(5 - 2 * np.arange(3))), 60),
    "fleet": Built(fleet, _sf((0.8 + 0.2 * 12 / 25) / np.sqrt(0.04 * (1 / 25 + 0.25) + 0.02)), 60),
    "calibrated": Built(calibrated, _calibrated_probability(), 80),
    "two solvers": Built(two_solvers, _two_solvers_probability(), 100),
}
