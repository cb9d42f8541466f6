"""Small random samples under every kind of design, as plain values that the oracle can read.

Hypothesis chooses, and so shrinks, the shape. A seed fills in the values, which Hypothesis would
make mostly zeros.
"""

from itertools import combinations
from operator import mul
from random import Random

from hypothesis import strategies as st

EQUAL = ("replacement", "population", "rate")
UNEQUAL = ("yates-grundy", "horvitz-thompson", "brewer", "poisson")


@st.composite
def samples(draw, first_stages=EQUAL + UNEQUAL):
    """A table with variables `y` and `x`, groups `g` and `k` and a filter `keep`; its design."""
    random = draw(st.integers(0, 2**32).map(Random))
    kinds = [draw(st.sampled_from(first_stages))]
    kinds += draw(st.lists(st.sampled_from(EQUAL), max_size=2))
    stages = [_stage(number, kind, draw(st.booleans())) for number, kind in enumerate(kinds, 1)]
    pairwise = "joint" in stages[-1]
    if not pairwise and draw(st.booleans()):
        del stages[-1]["cluster"]
    fewest = draw(st.sampled_from([1, 2]))
    rows = list(_rows(random, stages, 1, {}, fewest))

    design = {"stages": stages, "singleton": draw(st.sampled_from(["zero", "center", "average"]))}
    if "replacement" in kinds or draw(st.booleans()):
        design["weight"] = "w"
    scale = draw(st.sampled_from([30, 1]))
    missing = draw(st.sampled_from([0, 0.2, 0.5]))
    zero = draw(st.sampled_from([0, 0.25]))
    for row in rows:
        row |= {
            "w": 0.0 if random.random() < zero else round(scale * random.uniform(0.3, 2), 2),
            "y": None if random.random() < missing else round(random.gauss(5, 9), 3),
            "x": None if random.random() < missing else random.choice([0, 1, 1, 2, 7]),
            "g": random.choice(["a", "a", "b", None]),
            "k": random.choice([9, 10]),
            "keep": random.choice([True, True, True, False, None]),
        }
    # One whole row gives each column its type, and the sample a positive weight.
    rows[0] |= {"w": 1.5 * scale, "y": 2.5, "x": 3, "g": "a", "keep": True}
    if "weight" in design and draw(st.booleans()):
        rows += _left_out(random, rows, stages[0])
    random.shuffle(rows)
    return {name: [row[name] for row in rows] for name in rows[0]}, design


def _stage(number, kind, stratified):
    stage = {"cluster": f"unit{number}"} | ({"strata": f"stratum{number}"} if stratified else {})
    if kind in UNEQUAL:
        stage |= {"probability": f"size{number}", "variance": kind}
    elif kind != "replacement":
        stage[kind] = f"size{number}"
    return stage | ({"joint": []} if kind in UNEQUAL[:2] else {})


def _rows(random, stages, number, above, fewest):
    """Ids start again inside each stratum and parent."""
    if number > len(stages):
        yield from (
            dict(above) for _ in range(random.randint(1, 2) if "cluster" in stages[-1] else 1)
        )
        return
    stage = stages[number - 1]
    for stratum in "ABCD"[: random.randint(1, 4 if number == 1 else 2) if "strata" in stage else 1]:
        least = 2 if stage.get("joint") == [] else fewest  # A table of pairs needs a row.
        count = random.randint(least, 4 if number == 1 else 3)
        if "probability" in stage:
            sizes = [random.choice([0.1, 0.25, 0.4, 0.7, 1.0]) for _ in range(count)]
        elif "rate" in stage:
            sizes = [random.choice([0.1, 0.5, 0.8, 1.0])] * count
        else:
            sizes = [count + random.choice([0, 1, 5, 40])] * count
        if "joint" in stage:
            labels = {stage["strata"]: stratum} if "strata" in stage else {}
            stage["joint"] += [labels | pair for pair in _pairs(random, sizes)]
        for unit, size in enumerate(sizes):
            here = {f"stratum{number}": stratum, f"unit{number}": unit, f"size{number}": size}
            yield from _rows(random, stages, number + 1, above | here, fewest)


def _pairs(random, probabilities):
    for (a, p), (b, q) in combinations(enumerate(probabilities), 2):
        joint = min(max(p * q * random.uniform(0.6, 1.1), p + q - 1), p, q)
        a, b = random.sample([a, b], 2)
        yield {"cluster_a": a, "cluster_b": b, "probability": joint}


def _left_out(random, rows, first):
    """Rows that must change nothing, though each would bring a unit and a domain of its own."""
    stray = random.choice(rows) | {"g": "stray", "y": 1e6, "keep": True}
    without_id = [stray | {"w": 0.0, "unit1": None}] if "cluster" in first else []
    return [stray | {"w": None, "unit1": 99}, *without_id]


METHODS = {
    "brr": {},
    "fay": {"rho": 0.3},
    "jk1": {},
    "jk2": {},
    "jkn": {"coefficients": 0.75},
    "sdr": {},
    "bootstrap": {},
    "custom": {"scale": 0.37},
}


@st.composite
def replicated(draw, method, factors=(0, 0.3, 1, 1.7, 2, -0.1)):
    """A sample whose replicates are the weight times about one of `factors`; its design."""
    table, _ = draw(samples(EQUAL))
    random = draw(st.integers(0, 2**32).map(Random))
    names = [f"r{n + 1}" for n in range(draw(st.integers(2, 11)))]
    plan = {"columns": draw(st.sampled_from([names, r"r\d+"])), "method": method}
    extras = {
        "center": st.just("mean"),
        "multiplier": st.sampled_from([0.5, "w"]),
        "scale": st.just(0.21),
        "df": st.just(7.5),
        "coefficients": st.just([random.uniform(0.5, 1) for _ in names]),
    }
    plan |= METHODS[method] | draw(st.fixed_dictionaries({}, optional=extras))
    for name in names:
        table[name] = [
            random.choice(factors)
            * random.uniform(0.95, 1.05)
            * (1 if plan.get("multiplier") == "w" else (w or 0) / plan.get("multiplier", 1))
            for w in table["w"]
        ]
    # So few replicates may add up to far from the weight by chance.
    weight, *totals = (sum(filter(None, table[name])) for name in ("w", *names))
    if abs(sum(totals) / len(totals) - weight) > 0.2 * weight:
        plan.setdefault("multiplier", 1)
    return table, {"weight": "w", "stages": [{}], "replicates": plan}


# The categorical controls, the numeric ones, and the other arguments of `calibrate`.
ADJUSTMENTS = {
    "post-strata": ([("c", "k")], [], {}),
    "raking": (["c", "k"], [], {"method": "raking"}),
    "raking with a number": (["g"], ["z"], {"method": "raking"}),
    "linear": (["c", "stratum1"], ["z", "v"], {}),
    "numbers alone": ([], ["z"], {}),
    "size and a number": ([()], ["z"], {}),
    "logit": (["k"], ["z"], {"method": "logit", "bounds": (0.6, 1.7)}),
    "bounded": (["c", "g"], ["v"], {"bounds": (0.6, 1.7)}),
    "bounded raking": (["c", "k"], ["z"], {"method": "raking", "bounds": (0.6, 1.7)}),
}


def known_totals(table, weight, kind, random, factors=(0.62, 1.68)):
    """Add controls to the table. Gives arguments of `calibrate` that `factors` show can be met."""
    margins, numerics, arguments = ADJUSTMENTS[kind]
    table["c"] = [random.choice(["p", "q", None]) for _ in weight]
    table["z"] = [round(random.uniform(1, 9), 2) for _ in weight]
    table["v"] = [round(random.gauss(0, 40), 2) for _ in weight]
    final = [
        w * (factors[z > 5] if random.random() < 0.8 else 1)
        for w, z in zip(weight, table["z"], strict=True)
    ]
    totals = {name: sum(map(mul, final, table[name])) for name in numerics}
    for margin in margins:
        counts = totals[margin] = {}
        for row, w in enumerate(final):
            cell = table[margin][row] if margin in table else tuple(table[c][row] for c in margin)
            if w:
                counts[cell] = counts.get(cell, 0) + w
    size = {"population": totals.pop(())[()]} if () in totals else {}
    return {"totals": totals} | size | arguments


CALLS = [
    ("describe", ["y", "x"]),
    ("ratio", "y", "x"),
    ("ratio", ["y", "k"], ["x", "k"]),
    ("mean", ["y", "keep"]),
    ("total", "y"),
    ("count",),
]

calls = st.sampled_from(CALLS)

options = st.fixed_dictionaries(
    {},
    optional={
        "by": st.sampled_from(["g", ["k", "g"], "stratum1", "unit1"]),
        "where": st.just("keep"),
        "df": st.sampled_from(["domain", "strata", 4.5]),
        "deff": st.just("domain"),
        "deff_fpc": st.booleans(),
        "listwise": st.just(True),
        "confidence": st.just(0.8),
        "test_value": st.just(1.25),
    },
)
