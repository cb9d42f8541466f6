"""The examples that `--help` ends with. A command need not have any."""

import re

_NHANES = "--weight WTMEC2YR --strata SDMVSTRA --cluster SDMVPSU"
_SCHOOLS = "--weight pw --strata stype --population fpc"
_DESIGN = "--design examples/schools.toml"
_EXAMPLES = f"""\
describe examples/apistrat.csv enroll api00
    {_SCHOOLS}
describe examples/apistrat.csv enroll --by stype
    {_DESIGN}
count examples/nhanes.csv --by race --by agecat
    {_NHANES}
total examples/apistrat.csv enroll --output totals.csv
    {_DESIGN}
total examples/apistrat.csv enroll --by awards
    {_SCHOOLS}
total examples/nhanes.csv HI_CHOL --by race --interval log
    {_NHANES}
mean examples/nhanes.csv HI_CHOL --by race --where "RIAGENDR = 2"
    {_NHANES}
mean examples/apistrat.csv "api00 > api99" --test-value 0.5
    {_SCHOOLS} --format json
mean examples/apistrat.csv api00 --by awards
    --standardize stype E=0.7 M=0.2 H=0.1
    {_SCHOOLS}
mean examples/nhanes.csv HI_CHOL --by race --compare race --to 2
    {_NHANES}
proportion examples/nhanes.csv race --by agecat --plot race.png
    {_NHANES}
proportion examples/nhanes.csv HI_CHOL --interval korn-graubard
    {_NHANES}
quantile examples/apistrat.csv enroll --q 0.25,0.5,0.75
    {_SCHOOLS}
ratio examples/apistrat.csv api.stu enroll --by stype
    {_SCHOOLS}
variance examples/apistrat.csv api00 api99
    {_SCHOOLS}
std examples/apistrat.csv gain --define "gain=api00 - api99"
    {_SCHOOLS}
correlation examples/apistrat.csv api00 meals --by stype
    {_SCHOOLS}
geometric-mean examples/apistrat.csv enroll --by stype
    {_SCHOOLS}
gini examples/apistrat.csv enroll --by stype
    {_SCHOOLS}
poverty examples/apistrat.csv enroll --within stype
    {_SCHOOLS}
poverty examples/apistrat.csv api00 --line 600 --alpha 1
    {_SCHOOLS}
share-ratio examples/apistrat.csv enroll --q 0.1
    {_SCHOOLS}
table examples/nhanes.csv "HI_CHOL = 1" --groups agecat
    --groups race --reliability nchs --transpose
    {_NHANES}
table examples/apistrat.csv api00 awards --groups stype --tests
    --output table.html {_DESIGN}
independence examples/nhanes.csv HI_CHOL race
    {_NHANES}
regress examples/nhanes.csv "HI_CHOL ~ agecat + C(race)"
    --family logistic --exp
    {_NHANES}
regress examples/apistrat.csv "api00 ~ meals + stype" --test stype
    {_DESIGN}
survival examples/mortality.csv months died --times 60,120
    --subset "age >= 40" --ntile age groups=3 name=third --by third
    --weight weight --strata strata --cluster psu
query examples/nhanes.csv
    "SELECT race, avg(HI_CHOL) FROM survey GROUP BY ROLLUP (race)"
    {_NHANES}
query examples/apistrat.csv @examples/schools.sql
    {_DESIGN}
run examples/cholesterol.sql --database warehouse.duckdb
compile examples/scores.sql
check examples/nhanes.csv
    {_NHANES}
check examples/apistrat.csv {_DESIGN}
weight examples/apistrat.csv {_DESIGN}
    --make-replicates bootstrap count=50 seed=1
    --rake examples/school_margins.csv --trim upper=1.5 relative
    --output public.csv --drop snum --save-design public.toml
columns examples/nhanes.csv
size --margin 0.03 --proportion 0.5
size --margin 10 --sd 128 --population 6194 --deff 1.5
allocate "SELECT stype, count(*) AS population,
    stddev(api00) AS sd FROM 'examples/apipop.csv' GROUP BY 1 ORDER BY 1"
    --n 200 --method neyman
select examples/apipop.csv --method srs --n 50 --strata stype
    --seed 1 --output sample.csv
select examples/apipop.csv --method pareto --n 20 --cluster dnum
    --size api.stu --seed 1
assisted-total examples/apistrat.csv api.stu enroll 3811472
    --model ratio {_DESIGN}
icc examples/nhanes.csv HI_CHOL
    {_NHANES}"""


def examples(command: str) -> list[str]:
    """A command's examples, with backslashes so that they can be pasted into a shell."""
    found = (one for one in re.split(r"\n(?! )", _EXAMPLES) if one.split()[0] == command)
    return ["  sqlsurvey " + one.replace("\n", " \\\n  ") for one in found]
