"""Poverty and inequality in a simulated income survey, by region."""

import numpy as np
import pyarrow as pa

from sqlsurvey import Design, Survey

# Ten households in each of 300 areas. The south earns less, and was sampled at twice the rate.
generator = np.random.default_rng(1)
area = np.repeat(np.arange(300), 10)
in_south = area < 150
level = np.where(in_south, 19_000, 24_000) * generator.lognormal(0, 0.2, 300)[area]
households = pa.table(
    {
        "region": np.where(in_south, "south", "north"),
        "area": area,
        "weight": np.where(in_south, 400, 800),
        "income": np.round(level * generator.lognormal(0, 0.5, len(area))),
    }
)

with Survey(households, Design(weight="weight", strata="region", cluster="area")) as survey:
    rates = survey.poverty("income", by="region")
    print(rates, rates.compare("region"), sep="\n\n", end="\n\n")
    print(survey.poverty("income", by="region", within="region"), end="\n\n")
    print(survey.query("SELECT gini(income), share_ratio(income) FROM survey"))
