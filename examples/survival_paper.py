"""A cohort paper's tables and figures: smoking and death. It needs `office` and `plot`."""

from sqlsurvey import Design, Survey, stack

path = __file__.replace("survival_paper.py", "mortality.csv")
nhanes = Survey(path, Design(weight="weight", strata="strata", cluster="psu"))
known = {"Smoking and diabetes known": "smoking IS NOT NULL AND diabetes IS NOT NULL"}
cohort = nhanes.subset({"Aged 20 or over": "age >= 20", "Followed up": "months >= 0", **known})
print(cohort.check())

traits = {"Age, years": "age", "Female": "sex = 'Female'", "Diabetes": "diabetes = 'Yes'"}
table = cohort.table(traits, {"Smoking": "smoking"}, tests=True)
table.write("table_1.docx", title="Table 1. US adults in 2005-2006, by smoking")

crude = "Surv(months, died) ~ C(smoking, ref='Never smoker')"
formulas = {"Crude": crude, "Adjusted": f"{crude} + rcs(age, 4) + sex + diabetes"}
models = {name: cohort.regress(text, family="cox") for name, text in formulas.items()}
ratios = stack(models, "model").exp()
ratios.write("table_2.docx", terms="smoking", title="Table 2. Smoking and death")

curves = cohort.survival("months", "died", by="smoking", times=range(157))
curves.plot(percent=True).figure.savefig("figure_1.png", dpi=200)
models["Adjusted"].curve("age", ref=50).exp().plot().figure.savefig("figure_2.png", dpi=200)
forest = models["Adjusted"].subgroups("smoking", ["sex", "diabetes"]).exp()
forest.plot().figure.savefig("figure_3.png", dpi=200)
