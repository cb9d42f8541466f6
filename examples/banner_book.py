"""A banner book: each question across every breakdown, with significance letters.

It saves banner_book.html.
"""

from pathlib import Path

from sqlsurvey import Design, Survey

QUESTIONS = {
    "Cholesterol": "['Normal', 'High'][HI_CHOL + 1]",
    "Age": "map {'(0,19]': '0-19', '(19,39]': '20-39', "
    "'(39,59]': '40-59', '(59,Inf]': '60+'}[agecat]",
}
BANNER = {
    "Sex": "['Men', 'Women'][RIAGENDR]",
    "Race and origin": "['Hispanic', 'White', 'Black', 'Other'][race]",
}

design = Design(weight="WTMEC2YR", strata="SDMVSTRA", cluster="SDMVPSU")
with Survey(Path(__file__).with_name("nhanes.csv"), design) as nhanes:
    table = nhanes.table(QUESTIONS, groups=BANNER, letters=0.05, reliability="dhs")

print(table)
table.write("banner_book.html", title="Cholesterol and age, by sex and by race and origin")
