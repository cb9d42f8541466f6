"""One simulated sample, read under every kind of design."""

from contextlib import contextmanager
from functools import cache
from itertools import combinations
from math import exp
from random import Random

import pyarrow as pa
from score_oracle import ScoreOracle
from support import design_from, survey_warnings

from sqlsurvey import Survey

CLUSTERS = {"a": 6, "b": 7, "c": 5}
REPLICATES = [f"r{n}" for n in range(1, 13)]


def _row(random, h, c, level):
    w = random.choices([round(random.uniform(8, 30), 1), 0.0], [15, 1])[0]
    z = level + random.gauss(0, 1)
    t0 = 1_700_000_000 + random.randrange(30_000_000)
    return {
        "h": h,
        "c": c,
        # Other strata for the same clusters, two of which are alone in theirs.
        "thin": f"{h} alone" if c == 0 and h != "c" else h,
        # Domains that each miss some of those strata, and share two.
        "side": {"a": "left", "b": random.choice(["left", "right"]), "c": "right"}[h],
        "clusters": 20,
        "people": 25,
        "pi": 0.2 + c / 20,
        "w": w,
        "g": random.choice(["u", "v"]),
        "k": random.choice([1, 2, 3]),
        "keep": random.choices([True, False, None], [8, 1, 1])[0],
        # Sixty-fourths stay exact when 1e10 is added.
        "y": random.choices([round(64 * exp(3 + z / 2)) / 64, None], [7, 1])[0],
        "x": random.choices([round(64 * (40 + 6 * z + random.gauss(0, 6))) / 64, None], [7, 1])[0],
        "score": round(600 + 100 * z),
        "t0": t0,
        "t1": t0 + round(900 + 200 * z),
    } | {name: w * random.uniform(0.6, 1.4) for name in REPLICATES}


def _table():
    random, rows = Random(11), []
    for h, count in CLUSTERS.items():
        for c in range(count):
            level = random.gauss(0, 0.4)
            rows += [_row(random, h, c, level) for _ in range(10)]
    return {name: [row[name] for row in rows] for name in rows[0]}


TABLE = _table()
PAIRS = [
    {"h": h, "cluster_a": a, "cluster_b": b, "probability": 0.9 * (0.2 + a / 20) * (0.2 + b / 20)}
    for h, count in CLUSTERS.items()
    for a, b in combinations(range(count), 2)
]
POST_STRATA = {"totals": {"k": {1: 1000, 2: 1200, 3: 1100}}}
RAKING = {"totals": POST_STRATA["totals"] | {"g": {"u": 1600, "v": 1700}}, "method": "raking"}


def _stages(*stages, **design):
    return {"weight": "w", "stages": list(stages)} | design


_FIRST, _THIN = {"strata": "h", "cluster": "c"}, {"strata": "thin", "cluster": "c"}
_UNEQUAL, _PEOPLE = _FIRST | {"probability": "pi"}, {"population": "people"}
_BOOTSTRAP = {"columns": REPLICATES, "method": "bootstrap"}

# Each design as plain values, and any arguments of `calibrate`.
DESIGNS = {
    "rows": (_stages({"strata": "h", "rate": 0.05}), None),
    "clusters": (_stages(_FIRST), None),
    "two stages": (_stages(_FIRST | {"population": "clusters"}, _PEOPLE), None),
    "yates-grundy": (_stages(_UNEQUAL | {"joint": PAIRS}, _PEOPLE), None),
    "horvitz-thompson": (
        _stages(_UNEQUAL | {"joint": PAIRS, "variance": "horvitz-thompson"}),
        None,
    ),
    "brewer": (_stages(_UNEQUAL | {"variance": "brewer"}), None),
    "poisson": (_stages({"probability": "pi", "variance": "poisson"}), None),
    "singleton zero": (_stages(_THIN, singleton="zero"), None),
    "singleton center": (_stages(_THIN, singleton="center"), None),
    "singleton average": (
        _stages(_THIN | {"population": "clusters"}, _PEOPLE, singleton="average"),
        None,
    ),
    "replicates": (_stages({}, replicates=_BOOTSTRAP), None),
    "replicates about their mean": (_stages({}, replicates=_BOOTSTRAP | {"center": "mean"}), None),
    "post-stratified rows": (_stages({"strata": "h"}), POST_STRATA),
    "raked clusters": (_stages(_FIRST), RAKING),
    "raked replicates": (_stages({}, replicates=_BOOTSTRAP), RAKING),
}
# These take different routes from the rows to a variance.
MAIN_DESIGNS = ["rows", "clusters", "replicates"]


@cache
def oracle_for(kind):
    return ScoreOracle(TABLE, *DESIGNS[kind])


@contextmanager
def opened(kind, source=lambda table: table):
    """The sample as a `Survey`. `source` moves an Arrow table to another engine."""
    design, calibration = DESIGNS[kind]
    with survey_warnings(), Survey(source(pa.table(TABLE)), design_from(design)) as survey:
        yield survey.calibrate(**calibration) if calibration else survey
