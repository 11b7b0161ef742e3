"""Speed, side by side in one run: against OpenTURNS, against drawing normals, with size, and on two workers.

Run it on an idle machine.
"""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings

import numpy as np
import openturns as ot
import problems as p
import pymc as pm
from auto import OPENTURNS
from distributed import Client, LocalCluster
from harness import options, repeat, table

import pymc_rare as pmr

KNOWN = p.LINEAR | p.STRUCTURAL
BEST = dict.fromkeys(OPENTURNS, "NAIS") | dict.fromkeys(("linear 4, 1000", "linear 6, 100"), "subset")
BEST |= dict.fromkeys(("linear 4, 100", "RP8", "RP14", "RP107"), "cross-entropy")


def in_openturns(name):
    """Return the marginals and the margin as a formula, which OpenTURNS evaluates in compiled code."""
    normal = ot.Normal()
    if name.startswith("linear") or name == "RP107":
        beta, n = (5, 10) if name == "RP107" else map(int, name[7:].split(","))
        return [normal] * n, ot.LinearFunction([0] * n, [beta], ot.Matrix(np.full((1, n), -(n**-0.5))))
    marginals, formula = {
        "four-branch": ([normal] * 2, "min(3 + 0.1 * (a - b)^2 - abs(a + b) / sqrt(2), 7 / sqrt(2) - abs(a - b))"),
        "RP8": (
            [ot.LogNormalMuSigma(*x).getDistribution() for x in [(120, 12)] * 4 + [(50, 10), (40, 8)]],
            "a + 2 * b + 2 * c + d - 5 * f - 5 * g",
        ),
        "RP14": (
            [ot.Uniform(70, 80), ot.Normal(39, 0.1), ot.GumbelMuSigma(1500, 350).getDistribution()]
            + [ot.Normal(400, 0.1), ot.Normal(250_000, 35_000)],
            "a - 32 / (pi_ * b^3) * sqrt(c^2 * d^2 / 16 + f^2)",
        ),
        "RP25": ([normal] * 2, "max(a^2 - 8 * b + 16, -16 * a + b + 32)"),
        "RP28": ([ot.Normal(78064, 11710), ot.Normal(0.0104, 0.00156)], "a * b - 146.14"),
        "RP35": ([normal] * 2, "min(2 - b + exp(-0.1 * a^2) + (0.2 * a)^4, 4.5 - a * b)"),
        "RP111": ([normal] * 2, "12.5 - abs(a * b)"),
    }[name]
    return marginals, ot.SymbolicFunction(list("abcdfg"[: len(marginals)]), [formula])


def openturns_seconds(name, method, runs=2):
    marginals, margin = in_openturns(name)
    event = ot.ThresholdEvent(
        ot.CompositeRandomVector(margin, ot.RandomVector(ot.JointDistribution(marginals))), ot.LessOrEqual(), 0
    )
    kinds = {
        "subset": ot.SubsetSampling,
        "NAIS": ot.NAIS,
        "cross-entropy": ot.StandardSpaceCrossEntropyImportanceSampling,
    }
    times = []
    for _ in range(runs):
        algorithm = kinds[method](event)
        algorithm.setBlockSize(200)
        algorithm.setMaximumOuterSampling(10)
        start = time.process_time()
        algorithm.run()
        times.append(time.process_time() - start)
    return min(times)


def run(model, event, **kwargs):
    return pm.sample_rare(event, model=model, progressbar=False, **{"cores": 1, "random_seed": 0} | kwargs)


def seconds(function, clock=time.process_time, repeats=3):
    times = []
    for _ in range(repeats):
        start = clock()
        function()
        times.append(clock() - start)
    return min(times)


def accuracy(seeds):
    """Seconds times relative MSE. OpenTURNS is timed here, and its MSE is from its inefficiency over 50 seeds or so."""
    for name, (inefficiency, calls) in OPENTURNS.items():
        found = repeat(KNOWN[name], seeds, max_calls=calls, var_names=None)
        own, other = found["seconds"], openturns_seconds(name, BEST[name], 1 if BEST[name] == "NAIS" else 2)
        ratio = other * inefficiency / calls / (own * found["inefficiency"] / found["calls"])
        yield name, {"ours, s": own, "theirs, s": other, "times ahead": ratio}


def splitting():
    """One chain of subset simulation, at about the calls of OpenTURNS's, and against drawing a normal per call."""
    for n in (100, 1000):
        model, event = KNOWN[name := f"linear 4, {n}"].model()

        def ours(model=model, event=event):
            return run(model, event, method="subset", step="acs", chains=1)

        calls, own, rng = pmr.estimate(ours()).calls, seconds(ours), np.random.default_rng(0)
        normals = seconds(
            lambda n=n, calls=calls, rng=rng: [rng.standard_normal((200, n)) for _ in range(calls // 200)]
        )
        other = openturns_seconds(name, "subset") * calls / 10_000
        yield name, {"calls": calls, "ours, s": own, "of OpenTURNS": own / other, "of normals": own / normals}


def scaling():
    def cost(draws=2000, n=100, beta=4.75):
        model, event = p.linear(beta, n).model()
        time_taken = seconds(lambda: run(model, event, method="subset", step="acs", draws=draws, chains=1), repeats=2)
        peaks = []
        for seed in range(8):  # The peak depends on how many particles the last level happens to keep.
            tracemalloc.start()
            run(model, event, method="subset", step="acs", draws=draws, chains=1, random_seed=seed)
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
        return np.array([time_taken, max(peaks)])

    base = cost()
    for name, change in (("draws", {"draws": 20_000}), ("dimension", {"n": 1000}), ("levels", {"beta": 16.4})):
        yield f"10 times the {name}", dict(zip(("time", "memory"), cost(**change) / base, strict=True))


def busy(x):
    end = time.process_time() + 0.01
    while time.process_time() < end:
        pass
    return 3 - x.sum() / np.sqrt(len(x))


def workers():
    with pm.Model() as model:
        event = pmr.blackbox(busy)(pm.Normal("x", shape=5))

    def wall(**where):
        return seconds(
            lambda: run(model, event, method="subset", step="acs", draws=600, chains=1, **where), time.perf_counter, 1
        )

    alone = wall()
    yield "two cores", {"speed-up": alone / wall(cores=2)}
    settings = {"host": "127.0.0.1", "n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**settings) as cluster, Client(cluster) as client:
        client.run(lambda: pmr.__version__)
        yield "two Dask workers", {"speed-up": alone / wall(executor=client)}


COLD = """
import time, pymc as pm, pymc_rare
with pm.Model():
    event = pm.Gumbel("load", 10, 1) >= pm.LogNormal("strength", 3, 0.1)
    for _ in range(2):
        start = time.perf_counter()
        pm.sample_rare(event, progressbar=False)
        print(time.perf_counter() - start)
"""


def cold():
    with tempfile.TemporaryDirectory() as empty:
        caches = {"PYTENSOR_FLAGS": f"base_compiledir={empty}", "NUMBA_CACHE_DIR": empty}
        printed = subprocess.check_output([sys.executable, "-c", COLD], env=os.environ | caches)
    yield "empty caches", dict(zip(("first, s", "second, s"), map(float, printed.split()), strict=True))


if __name__ == "__main__":
    args = options(__doc__, seeds=30)
    warnings.simplefilter("ignore", pmr.ReliabilityWarning)
    ot.TBB.Disable()
    run(*KNOWN["RP8"].model())
    for rows in (accuracy(args.seeds), splitting(), scaling(), workers(), cold()):
        if any(wanted in rows.__name__ for wanted in args.only):
            table(rows)
