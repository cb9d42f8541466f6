"""A simulated sample of 30 clusters in 5 strata, with a response for every family."""

import numpy as np
import pyarrow as pa

from sqlsurvey import Design, Survey


def _table(size=300):
    random = np.random.default_rng(3)
    # Sixty-fourths stay exact when 1e8 is added.
    x, age = np.round(64 * random.normal(size=size)) / 64, random.integers(18, 81, size)
    k = 1 + np.digitize(x + random.logistic(size=size), [-0.7, 0.7])
    return pa.table(
        {
            "h": np.arange(size) % 5,
            "c": np.arange(size) % 30,
            "w": random.uniform(5, 40, size),
            "x": x,
            "age": age,
            "a": random.choice(["p", "q", "r"], size),
            "g": random.choice(["u", "v"], size),
            "y": x + age / 30 + random.normal(size=size),
            "b": x + random.logistic(size=size) > 0,
            "k": k,
            "rank": pa.DictionaryArray.from_arrays(k - 1, ["low", "mid", "high"], ordered=True),
        }
    )


TABLE = _table()
DESIGN = Design("w", strata="h", cluster="c")
SURVEY = Survey(TABLE, DESIGN)


def column(result, name):
    return result.to_arrow()[name].to_pylist()


def figures(result):
    return result.to_arrow().select(["estimate", "se"]).to_pylist()
