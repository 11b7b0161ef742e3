"""The processor time of a loop that ends early, over that of a plain one."""

import time

import pymc as pm
import pytensor
import pytensor.tensor as pt
from harness import options, table
from pytensor.scan.utils import until

import pymc_rare as pmr


def seconds(step, length, seeds):
    with pm.Model():
        path = pytensor.scan(step, pm.Normal("x", shape=length), pt.zeros((), "float64"), return_updates=False)
        event, start = path.max() > length**0.5, time.process_time()
        for seed in range(seeds):
            pmr.sample_rare(event, method="mc", max_calls=20_000, random_seed=seed, progressbar=False, var_names=[])
    return time.process_time() - start


def row(length, seeds):
    plain = seconds(lambda x, total: total + x, length, seeds)
    early = seconds(lambda x, total: (total + x, until(total + x < -10)), length, seeds)
    return {"plain": plain, "until": early, "ratio": early / plain}


if __name__ == "__main__":
    args = options(__doc__, seeds=3)
    table((f"{length} steps", row(length, args.seeds)) for length in (200, 2000))
