"""Chan (2024), table 7.2: the default method at 12,000 calls against the best of the thesis's six methods."""

import problems as p
from harness import options, repeat, selected, table

#: The share of the seeds that each case gets, since the larger ones cost up to 40 times as much a call.
SHARE = {14: 1, 30: 1, 57: 1, 118: 0.4, 300: 0.2}


def rows(args):
    cells = {
        f"case{row[0]} {row[1]}, cache {'on' if cache else 'off'}": (row, cache)
        for cache in (False, True)
        for row in p.BLACKOUTS
    }
    for name, ((buses, size, probability, error, theirs), cache) in selected(cells, args).items():
        seeds = max(2, round(args.seeds * SHARE[buses]))
        found = repeat(p.blackout(buses, size, probability, error, cache), seeds, max_calls=12_000)
        kept = {key: found[key] for key in ("bias", "bias se", "cov", "calls", "covered", "flagged")}
        efficiency = (1 - probability) / probability / found["inefficiency"]
        yield name, {"seeds": seeds} | kept | {"efficiency": efficiency, "theirs": theirs}


if __name__ == "__main__":
    table(rows(options(__doc__, seeds=50)))
