"""Simulated populations, and what happens to people once they are sampled."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

Array = NDArray[Any]
Columns = dict[str, Array]

GROUPS = 3
IMPUTATIONS = 5
RESPONSE_BY_AGE = np.array([0.85, 0.65, 0.4])
RESPONSE_OF_CLUSTERS = 0.7
MISSING_SCORES = 0.3


def population(
    random: np.random.Generator, clusters: int, size: int, spread: float, strata: int
) -> Columns:
    """People in clusters, whose sizes are lognormal with the median `size`.

    Each cluster has two copies in which only `group` is rotated. So the groups are exactly alike,
    as a test's hypothesis needs, and yet each is concentrated in some clusters.
    """
    sizes = np.maximum(size * random.lognormal(0, spread, clusters // GROUPS), 2).astype(int)
    effects = random.normal(0, 0.3, len(sizes))
    people = _people(random, np.repeat(np.arange(len(sizes)), sizes), effects)
    found = {name: np.tile(values, GROUPS) for name, values in people.items()}
    found["group"] = np.concatenate([(people["group"] + n) % GROUPS for n in range(GROUPS)])
    found["cluster"] = np.repeat(np.arange(clusters), np.tile(sizes, GROUPS))
    ranks = random.normal(np.tile(effects, GROUPS), 0.5).argsort().argsort()
    found["stratum"] = (ranks * strata // clusters)[found["cluster"]]
    followed = _follow_up(random, people["pretest"])
    return found | {name: np.tile(values, GROUPS) for name, values in followed.items()}


def _follow_up(random: np.random.Generator, z: Array) -> Columns:
    """Weibull lifetimes in whole years, censored after 3 to 10. About 3% die in the first."""
    death = np.ceil(7 * (random.exponential(size=len(z)) * np.exp(-0.5 * z)) ** (1 / 1.8))
    last_seen = random.integers(3, 11, len(z))
    return {"years": np.minimum(death, last_seen).astype(int), "died": death <= last_seen}


def _people(random: np.random.Generator, cluster: Array, effects: Array) -> Columns:
    n = len(cluster)

    def clustered(shares: list[float]) -> Array:
        """Categories, in which 30% of people take their cluster's own."""
        own, usual = (random.choice(len(shares), k, p=shares) for k in (n, len(effects)))
        return np.where(random.random(n) < 0.3, usual[cluster], own)

    age, sex = clustered([0.35, 0.35, 0.3]), random.integers(2, size=n)
    z = effects[cluster] + 0.3 * (age - 1) + 0.2 * (sex - 0.5) + random.normal(0, 0.9, n)
    y, step = 20_000 * np.exp(0.5 * z), random.choice([1000, 5000], n)
    return {
        "age": age,
        "sex": sex,
        "group": clustered([1 / GROUPS] * GROUPS),
        "member": clustered([0.8, 0.2]) == 1,
        "y": y,
        "x": 20_000 * random.lognormal(0.4 * z, 0.3),
        "heaped": step * np.maximum(np.round(y / step), 1),
        # Log-logistic incomes, whose top follows Pareto's law with index 3.
        "tail": 20_000 * np.exp(random.logistic(0.5 * effects[cluster], 1 / 3)),
        "scale": 1 + np.digitize(z, [-1.3, -0.6, 0.05, 0.9]),
        "common": random.random(n) < expit(z - 1),
        "rare": random.random(n) < expit(z - 3.9),
        "visits": random.poisson(np.exp(0.4 * z)),
        "pretest": z,
        "score": random.normal(z),
    }


def fieldwork(random: np.random.Generator, sample: Columns) -> Columns:
    """Who responds, and the imputations of missing scores."""
    n, group = len(sample["y"]), sample["group"]
    cluster = np.unique(sample["cluster"], return_inverse=True)[1]
    found = {
        "responded": random.random(n) < RESPONSE_BY_AGE[sample["age"]],
        "cluster_responded": random.random(n)[cluster] < RESPONSE_OF_CLUSTERS,
    }
    # Proper imputations: each draws the groups' mean gains from their posterior, and then the rows.
    known = random.random(n) > MISSING_SCORES
    counts = np.bincount(group, known, GROUPS)
    gains = np.bincount(group, known * (sample["score"] - sample["pretest"]), GROUPS) / counts
    for m in range(IMPUTATIONS):
        drawn = random.normal(sample["pretest"] + random.normal(gains, counts**-0.5)[group])
        found[f"score_{m + 1}"] = np.where(known, sample["score"], drawn)
    return found
