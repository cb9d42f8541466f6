"""Age-adjusted prevalence of high cholesterol among US adults, from NHANES 2009-2010.

It saves a plot, under the name given or as age_adjusted.png, and so needs the extra `plot`.
"""

import sys
from pathlib import Path

from sqlsurvey import Design, Survey

# The US standard population of 2000, in thousands.
STANDARD = ("agecat", {"(19,39]": 77_670, "(39,59]": 72_816, "(59,Inf]": 45_364})
RACE = "['Hispanic', 'White', 'Black', 'Other'][race]"
SEX = "if(RIAGENDR = 1, 'men', 'women')"

design = Design(weight="WTMEC2YR", strata="SDMVSTRA", cluster="SDMVPSU")
with Survey(Path(__file__).with_name("nhanes.csv"), design) as nhanes:
    result = nhanes.mean(
        {"high cholesterol": "HI_CHOL"},
        by={"race": RACE, "sex": SEX},
        where="agecat <> '(0,19]'",
        standardize=STANDARD,
        interval="korn-graubard",
    )
    print(result, end="\n\n")
    print(result.contrast({"White women - men": {("White", "women"): 1, ("White", "men"): -1}}))

axes = result.plot(percent=True)
title = "High cholesterol among US adults, age-adjusted"
axes.figure.suptitle(title, x=0.017, ha="left", fontweight="bold")
axes.set_xlim(left=0)
axes.figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "age_adjusted.png", dpi=110)
