"""Draw a sample of schools, weight it, and publish it as an SPSS file with its design."""

from pathlib import Path

from sqlsurvey import Design, Survey, select

here = Path(__file__).parent
sample = select(here / "apipop.csv", "srs", n=80, strata="stype", seed=1)

# A made-up response: the poorer a school's pupils, the less often it answers.
fieldwork = {"responded": "snum * 37 % 100 >= 5 + meals / 2", "poverty": "least(meals // 25, 3)"}
drawn = sample.survey().with_columns(fieldwork)

final = (
    drawn.make_replicates("jkn")
    .nonresponse("responded", by="poverty")
    .trim(upper=3, relative=True)
    .rake(here / "school_margins.csv")
)
print(final.check())
private = ["snum", "dnum", "cname", "weight", "probability_1"]
final.write("public.sav", drop=private, design="public.toml")

# All that an analyst needs is the two files.
public = Survey("public.sav", Design.load("public.toml"))
means = {
    "Had every school answered": drawn.mean("api00"),
    "Respondents, base weights": drawn.mean("api00", where="responded"),
    "Final weights": final.mean("api00"),
    "The public file": public.mean("api00"),
    "All schools": Survey(here / "apipop.csv", Design(rate=1)).mean("api00"),
}
print()
for name, mean in means.items():
    [row] = mean.to_arrow().to_pylist()
    print(f"{name:<27}{row['estimate']:.1f} (se {row['se']:.1f})")
