"""Plan a survey of California's schools, draw it, and set its estimates against the true values."""

import math
from pathlib import Path

import duckdb

from sqlsurvey import Design, Query, Survey, planning, select

SCHOOLS = str(Path(__file__).with_name("apipop.csv"))
MARGIN = 20
VARIABLES = ["api00", "meals"]

# The plan knows only last year's scores, api99. Districts are stratified by how many schools
# they have.
frame = Query(
    """
    SELECT *, CASE WHEN count(*) OVER (PARTITION BY dnum) < 10 THEN 'small' ELSE 'large' END AS kind
    FROM schools
    ORDER BY snum
    """,
    schools=SCHOOLS,
)
[(population, sd)] = duckdb.read_csv(SCHOOLS).aggregate("count(*), stddev(api99)").fetchall()
with Survey(frame, Design(weight=1, cluster="dnum")) as last_year:
    icc = last_year.icc("api99")

# Suppose that reaching a district costs as much as visiting 10 schools in it.
take = round(planning.cluster_size(cluster_cost=10, element_cost=1, icc=icc))
deff = planning.design_effect(cluster_size=take, icc=icc)
schools = planning.sample_size(MARGIN, sd=sd, population=population, deff=deff)
districts = math.ceil(schools / take)
print(f"icc {icc:.2f} and deff {deff:.2f} ask for {districts} districts, of {take} schools each.")

# The units to allocate are districts, each of which stands for its number of schools.
strata = Query(
    """
    SELECT kind, count(DISTINCT dnum) AS population, stddev(api99) * count(*) / population AS sd
    FROM frame
    GROUP BY kind
    ORDER BY kind
    """,
    frame=frame,
)
sizes = planning.allocate(strata, n=districts, method="neyman")
print("Districts to draw:", {row["kind"]: row["n"] for row in sizes.to_pylist()}, end="\n\n")

# Districts come up in proportion to their schools. One with too few is taken whole, with a warning.
first = select(frame, "sampford", n=sizes, strata="kind", cluster="dnum", seed=1)
sample = first.select("srs", n=take)  # Warns: fewer units than n
print(sample, end="\n\n")

with sample.survey() as survey:
    result = survey.mean(VARIABLES)
print(result, end="\n\n")
for name in VARIABLES:
    print(f"True mean of {name}: {duckdb.read_csv(SCHOOLS).mean(name).fetchall()[0][0]:.1f}")
