"""A paper's table of odds ratios for high cholesterol among US adults, from NHANES 2009-2010."""

from pathlib import Path

from sqlsurvey import Design, Source, Survey

design = Design(weight="WTMEC2YR", strata="SDMVSTRA", cluster="SDMVPSU")
labels = {
    "race": {1: "Hispanic", 2: "Non-Hispanic white", 3: "Non-Hispanic black", 4: "Other"},
    "RIAGENDR": {1: "Men", 2: "Women"},
    "agecat": {"(19,39]": "20 to 39", "(39,59]": "40 to 59", "(59,Inf]": "60 and over"},
}

with Survey(Source(Path(__file__).with_name("nhanes.csv"), labels=labels), design) as nhanes:
    model = nhanes.with_columns({"age": "agecat", "sex": "RIAGENDR"}).regress(
        "HI_CHOL ~ age + sex + C(race, ref='Non-Hispanic white')",
        family="logistic",
        where="agecat <> '(0,19]'",
    )
    print(model.exp(), end="\n\n")
    for term in ("age", "sex", "race"):
        print(f"{term}: {model.test(term)}")

    # With a common outcome, an odds ratio overstates the ratio of prevalences.
    print(f"\n{model.margins('sex').compare('sex', ratio=True)}")
