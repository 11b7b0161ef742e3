"""Reliability over time of EPANET's Net3 under a random excitation (Zhou and Dueñas-Osorio, 2021, section 4).

Each link is an oscillator, du/dt + beta u = gain w(t), and is out of service while u is above its starting value.
All links share one excitation w, three terms of the Karhunen-Loève expansion of a Wiener process. So links fail
together, and a method for independent links would not give the exact answer; integration along rays does.
"""

import argparse
from importlib.resources import files

import networkx as nx
import numpy as np
import pymc as pm
from scipy import stats

import pymc_rare as pmr

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="fewer times and repeats")
parser.add_argument("--plot", help="a file to save the curves in")
args = parser.parse_args()
POINTS, REPEATS, RAYS = 418, (2 if args.quick else 24), (1000 if args.quick else 8000)
times = np.linspace(0, 1, 11 if args.quick else 101)[1:]

graph = pmr.networks.read_epanet(files("wntr") / "library/networks/Net3.inp")
nx.set_edge_attributes(graph, "Open", "status")  # Controls open the two links that are closed at the start.
terminals = sorted(graph, key=lambda node: -graph.nodes[node]["demand"])[:24]
start, beta, gain = np.random.default_rng(0).uniform([0.8, 0.08, 1.4], [1.2, 0.5, 3.3], (len(graph.edges), 3)).T

# With w = sum of v sqrt(2) sin(k t) / k, the response is start exp(-beta t) plus a term linear in v.
k, t = np.pi * np.array([0.5, 1.5, 2.5])[:, None, None], times[:, None]
forced = gain * np.sqrt(2) / k * (beta * np.sin(k * t) - k * np.cos(k * t) + k * np.exp(-beta * t)) / (beta**2 + k**2)
use = forced / (start * -np.expm1(-beta * t))  # Per term, time and link: the share of its reserve that v = 1 takes.

with pm.Model(coords={"time": times, "terminal": terminals}) as model:
    v = pm.Normal("v", shape=3)
    reserve = 1 - (v[:, None, None] * use).sum(axis=0)
    pm.Deterministic("margin", pmr.networks.path_margin(graph, reserve, "River", terminals), dims=("time", "terminal"))


def loads(normals):
    """Return, per point, time and terminal, the use of the most strained link on the best path."""
    best = pmr.networks.path_margin(graph, -np.tensordot(normals, use, 1), "River", terminals)
    return -best.eval(mode="FAST_COMPILE")


def along_rays(count):
    """Use grows in proportion along a ray, so each ray fails beyond one radius, which has a chi distribution."""
    height, turn = (2 * np.arange(count) + 1) / count - 1, np.pi * (3 - np.sqrt(5)) * np.arange(count)
    rays = np.column_stack([np.sqrt(1 - height**2) * np.cos(turn), np.sqrt(1 - height**2) * np.sin(turn), height])
    parts = np.array_split(rays, count // 1000)
    return sum(stats.chi(3).cdf(1 / np.maximum(loads(part), 1e-9)).sum(axis=0) for part in parts) / count


def density_evolution(normals, cells=120):
    """The PDEM: carry each point's density along its margin's velocity, by a flux-limited upwind scheme."""
    position = (np.clip(1 - loads(normals), -1, 1) + 1.5) * cells / 3
    density, before = np.zeros((len(normals), 24, cells), "f4"), 2.5 * cells / 3
    density[..., round(before) - 1 : round(before) + 1] = 0.5
    reliability = []
    for now in position.swapaxes(0, 1):
        whole, part = np.divmod((now - before)[..., None], 1)  # Whole cells are shifted exactly.
        density = np.take_along_axis(density, (np.arange(cells) - whole.astype(int)) % cells, axis=-1)
        ahead, part = np.roll(density, -1, -1) - density, part.astype("f4")
        behind = np.roll(ahead, 1, -1)
        slope = (ahead * behind > 0) * np.where(np.abs(ahead) < np.abs(behind), ahead, behind)
        flux = part * (density + (1 - part) * slope / 2)
        density, before = density - flux + np.roll(flux, 1, -1), now
        reliability.append(density[..., cells // 2 :].sum(axis=-1).mean(axis=0))
    return np.array(reliability)


def curves(method, seed):
    return pmr.reliability_curves("margin", draws=POINTS, method=method, random_seed=seed, model=model)


def lattice(seed):
    """Zhou's number-theoretic net of 418 points, shifted at random."""
    return stats.norm.ppf((np.outer(range(POINTS), [1, 90, 130]) / POINTS + np.random.default_rng(seed).random(3)) % 1)


exact = along_rays(RAYS)
print(f"Halving the rays changes the reference by at most {np.abs(along_rays(max(1000, RAYS // 2)) - exact).max():.1e}")
net = pmr.QuasiMonteCarlo("lattice", randomisations=1)
estimates = {
    "crude Monte Carlo": [curves("mc", seed)["reliability"].values for seed in range(REPEATS)],
    "QMC": [curves(net, seed)["reliability"].values for seed in range(REPEATS)],
    "PDEM": [density_evolution(lattice(seed)) for seed in range(max(1, REPEATS // 8))],
}
for name, runs in estimates.items():
    print(f"{name:>18}, {POINTS} points: root mean squared error {np.sqrt(np.mean((np.array(runs) - exact) ** 2)):.4f}")

runs = [curves(pmr.GBAS(epsilon=0.05, delta=0.05), seed) for seed in range(REPEATS)]
held = [float((abs(run["reliability"] / exact - 1) <= 0.05).mean()) for run in runs]
print(f"GBAS is within 5% at {np.mean(held):.1%} of the times and terminals, from {runs[0].attrs['calls']} draws")
if args.plot:
    pmr.plot_reliability(runs[0].isel(terminal=slice(4))).savefig(args.plot)
