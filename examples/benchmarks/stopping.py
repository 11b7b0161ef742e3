"""The bias that comes of stopping at a loose ``target_cov``, or of a very small budget."""

import problems as p
from harness import options, repeat, selected, table

KEYS = ("bias", "bias se", "cov", "calls", "covered", "flagged")
SETTINGS = {
    "auto, cov 0.3": {"target_cov": 0.3},
    "auto, 400 calls": {"max_calls": 400},
    "subset, cov 0.3": {"target_cov": 0.3, "method": "subset", "draws": 200},
    "subset, one round": {"method": "subset", "draws": 200},
}

if __name__ == "__main__":
    args = options(__doc__, seeds=200)
    rows = {f"{name} {how}": (p.STRUCTURAL[name], SETTINGS[how]) for name in ("RP8", "RP28") for how in SETTINGS}
    found = ((name, repeat(problem, args.seeds, **given)) for name, (problem, given) in selected(rows, args).items())
    table((name, {key: row[key] for key in KEYS}) for name, row in found)
