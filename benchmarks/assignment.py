"""1,000 buyers and 1,000 sellers, from DataFrames to negotiated τ-values that are checked."""

from functools import partial

import numpy as np
from common import print_table, target, timed

import p2pgrid as pg


def market(preferences, count=1000):
    random, names = np.random.default_rng(0), np.arange(count).astype(str)
    pairs = np.divmod(random.choice(count**2, preferences, replace=False), count)
    return {
        "buyers": {
            "buyer": names,
            "demand_kwh": random.uniform(1, 5, count),
            "price_per_kwh": random.uniform(0.08, 0.12, count),
        },
        "sellers": {
            "seller": names,
            "rated_kw": random.uniform(2, 5, count),
            "price_per_kwh": random.uniform(0.05, 0.1, count),
        },
        "preferences": {
            "buyer": names[pairs[0]],
            "seller": names[pairs[1]],
            "factor": random.uniform(1, 1.4, preferences),
        },
    }


def run():
    pg.match("three-by-three")  # imports
    seconds = {n: timed(partial(pg.match, **market(n)), 1)[0] for n in (0, 50_000, 1_000_000)}
    print_table(
        ["Listed preferences", "Seconds"], ([f"{n:,}", f"{s:.1f}"] for n, s in seconds.items())
    )
    return [target("1,000 × 1,000 in under 5 s", max(seconds.values()) < 5)]
