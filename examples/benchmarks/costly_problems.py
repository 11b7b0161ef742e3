"""Black boxes for few calls, each with its true probability, a budget, and a goal for the median error at that budget.

The eight standard ones have true values from quadrature or from 8 million importance draws.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pymc as pm
from scipy import stats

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
