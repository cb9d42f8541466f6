"""A prevalence table and a bar chart in the manner of an NCHS Data Brief, from NHANES 2009-2010.

It saves prevalence.xlsx and prevalence.png, and so needs the extras `office` and `plot`.
"""

from pathlib import Path

from sqlsurvey import Design, Survey

# The US standard population of 2000, in thousands.
STANDARD = ("Age", {"20-39": 77_670, "40-59": 72_816, "60 and over": 45_364})
COLUMNS = {
    "Age": "map {'(19,39]': '20-39', '(39,59]': '40-59', '(59,Inf]': '60 and over'}[agecat]",
    "Race and origin": "['Hispanic', 'White', 'Black', 'Other'][race]",
    "Sex": "['Men', 'Women'][RIAGENDR]",
}

design = Design(weight="WTMEC2YR", strata="SDMVSTRA", cluster="SDMVPSU")
with Survey(Path(__file__).with_name("nhanes.csv"), design) as nhanes:
    table = nhanes.with_columns(COLUMNS).table(
        {"High cholesterol": "HI_CHOL = 1"},
        groups=["Age", "Race and origin"],
        by="Sex",
        where="Age IS NOT NULL",
        standardize=STANDARD,
        reliability="nchs",
    )

print(table)
title = "High total cholesterol among adults: United States, 2009-2010"
table.write("prevalence.xlsx", title=title, transpose=True, show=["n", "estimate", "ci", "se"])
table.plot("bar").figure.savefig("prevalence.png", dpi=150)
