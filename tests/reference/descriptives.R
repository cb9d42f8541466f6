# Counts, totals, means and ratios under every design and option.
# From the project's root: Rscript tests/reference/descriptives.R

source("tests/reference/helpers.R")

public <- function(name) paste0("tests/fixtures/r-survey/", name, ".csv")
made <- function(name) paste0("tests/fixtures/made/", name, ".csv")

cases <- list()
add <- function(...) cases[[length(cases) + 1]] <<- descriptive_case(...)

schools <- list(
  "simple random" = sample_of(public("apisrs"), stage(population = 6194)),
  "stratified" = sample_of(
    public("apistrat"), stage(strata = "stype", population = "fpc"), weight = "pw"
  ),
  "stratified with replacement" = sample_of(
    public("apistrat"), stage(strata = c("stype", "sch.wide")), weight = "pw"
  ),
  "clusters by rate" = sample_of(public("apiclus1"), stage(cluster = "dnum", rate = "15 / fpc")),
  "two stages" = sample_of(
    public("apiclus2"),
    stage(cluster = "dnum", population = "fpc1"), stage(cluster = "snum", population = "fpc2")
  ),
  "Bernoulli" = sample_of(public("apisrs"), stage(probability = 0.04, variance = "poisson"))
)
for (name in names(schools)) {
  s <- schools[[name]]
  add(paste0(name, ": describe"), s, "describe", c("api00", "enroll"))
  add(paste0(name, ": ratio by domain"), s, "ratio", "api.stu", "enroll",
      by = "awards", where = "meals > 20", df = "domain", deff = "domain")
}
add("listwise", schools[["two stages"]], "describe", c("api00", "enroll"), listwise = TRUE)
add("t test", schools[["stratified"]], "mean", "api00 - api99",
    by = "stype", test_value = 25, confidence = 0.9, df = "strata")
add("fixed df", schools[["stratified"]], "total", "enroll", df = 7.5, confidence = 0.99)

nhanes <- sample_of(
  "examples/nhanes.csv", stage(strata = "SDMVSTRA", cluster = "SDMVPSU"), weight = "WTMEC2YR"
)
add("NHANES", nhanes, "describe", "HI_CHOL")
for (df in c("design", "domain", "strata")) {
  add(paste("NHANES by age and sex, df", df), nhanes, "mean", "HI_CHOL",
      by = c("RIAGENDR", "race"), where = "agecat == '(59,Inf]'", df = df)
}
for (deff in c("sample", "domain")) {
  add(paste("no correction in deff", deff), schools[["stratified"]], "describe", "enroll",
      by = "awards", deff = deff, deff_fpc = FALSE)
}

districts <- stage(strata = "region", cluster = "district", population = "districts")
school <- stage(strata = "sector", cluster = "school", population = "schools")
pupil <- stage(strata = "grade", population = "pupils")
three <- function(...) sample_of(made("three_stage"), ...)
towns <- function(...) stage(strata = "region", cluster = "town", probability = "pi", ...)
block <- stage(cluster = "block", population = "blocks")
unequal <- function(...) sample_of(made("pps_three_stage"), ...)

pupils <- list(
  "three stages" = three(districts, school, pupil, weight = "w"),
  "three stages, derived weights" = three(districts, school, pupil),
  "second stage with replacement" = three(
    districts, stage(strata = "sector", cluster = "school"), pupil, weight = "w"
  ),
  "first stage with replacement" = three(
    stage(strata = "region", cluster = "district"), school, weight = "w"
  ),
  "rates at two stages" = three(
    stage(strata = "region", cluster = "district", rate = 0.3), stage(strata = "sex", rate = 0.2)
  ),
  "several id columns" = three(
    stage(strata = c("region", "sector"), cluster = c("district", "school"), population = 60),
    pupil, weight = "w"
  ),
  "Brewer, rows as units" = unequal(
    stage(strata = "region", probability = "pi / 2", variance = "brewer")
  ),
  "Poisson, rows as units" = unequal(
    stage(strata = "region", probability = "pi", variance = "poisson"), weight = "w"
  )
)
first_stages <- list(
  "Yates-Grundy" = towns(joint = made("pps_joint")),
  "Horvitz-Thompson" = towns(joint = made("pps_joint"), variance = "horvitz-thompson"),
  "Brewer" = towns(variance = "brewer"),
  "Poisson" = towns(variance = "poisson")
)
for (name in names(first_stages)) {
  first <- first_stages[[name]]
  pupils[[paste0(name, ", one stage")]] <- unequal(first, weight = "w")
  pupils[[paste0(name, ", three stages")]] <- unequal(first, block, stage(population = "pupils"))
}
pupils[["Brewer, then with replacement"]] <- unequal(
  first_stages$Brewer, stage(cluster = "block"), weight = "w"
)
for (name in names(pupils)) {
  s <- pupils[[name]]
  add(paste0(name, ": describe"), s, "describe", c("score", "passed"), by = "sex", df = "strata")
  add(paste0(name, ": ratio by domain"), s, "ratio", "score", "hours",
      by = "passed", where = "books >= 8", df = "domain", deff = "domain")
}
add("null domain", pupils[["three stages"]], "mean", "score", by = "language")
add("count", pupils[["three stages"]], "count", by = c("sex", "grade"))
add("count in some strata", pupils[["Yates-Grundy, three stages"]], "count", by = "region")

for (variance in c("yates-grundy", "horvitz-thompson")) {
  counties <- sample_of(public("election_pps"), stage(
    cluster = "id", probability = "p", joint = public("election_joint"), variance = variance
  ))
  add(paste("election", variance), counties, "total", c("Bush", "Kerry"))
}

# Strata 2 and 5 hold one cluster each. Crossing stratum and books leaves many lone rows.
lone_stages <- list(
  "clusters" = list(stage(strata = "stratum", cluster = "psu")),
  "clusters with a correction" = list(
    stage(strata = "stratum", cluster = "psu", population = "stratum + 4")
  ),
  "one certain" = list(
    stage(strata = "stratum", cluster = "psu", population = "abs(stratum - 5) * 3 + 1")
  ),
  "two stages" = list(
    stage(strata = "stratum", cluster = "psu", rate = 0.4), stage(strata = "sex", population = 30)
  ),
  "rows" = list(stage(strata = c("stratum", "books"))),
  "rows with a correction" = list(stage(strata = c("stratum", "books"), population = 12))
)
for (rule in c("zero", "center", "average")) for (name in names(lone_stages)) {
  s <- do.call(sample_of, c(made("singletons"), lone_stages[[name]], weight = "w", singleton = rule))
  id <- paste0("lone ", rule, ", ", name)
  add(paste0(id, ": by domain"), s, "describe", "score", by = "sex")
  add(paste0(id, ": in some strata"), s, "describe", "hours", where = "stratum <= 3", df = "strata")
}

write_cases("descriptives", cases)
