# Proportions, quantiles, standardised means, survey SQL, covariances and tests of independence.
# From the project's root: Rscript tests/reference/tables.R

source("tests/reference/helpers.R")

cases <- list()
add <- function(id, sample, method, arguments, options, rows) {
  cases[[length(cases) + 1]] <<- c(list(id = id), sample, list(
    method = method, arguments = arguments,
    options = if (length(options)) options else setNames(list(), character()), rows = rows
  ))
}
figures <- function(fit) {
  unname(Map(function(e, s) list(estimate = e, se = s), coef(fit), SE(fit)))
}
with_limits <- function(row, limits) c(row, list(ci_low = limits[1], ci_high = limits[2]))

schools <- list(
  "strata" = sample_of(
    "tests/fixtures/r-survey/apistrat.csv", stage(strata = "stype", population = "fpc"), weight = "pw"
  ),
  "two stages" = sample_of(
    "tests/fixtures/r-survey/apiclus2.csv",
    stage(cluster = "dnum", population = "fpc1"), stage(cluster = "snum", population = "fpc2")
  )
)
afterwards <- list()
for (name in names(schools)) {
  s <- schools[[name]]
  d <- r_design(read_rows(s$source), s$design)
  id <- function(what) paste0(name, ": ", what)

  intervals <- c(logit = "xlogit", "korn-graubard" = "beta", wilson = "wilson", wald = "mean")
  for (interval in names(intervals)) {
    rows <- lapply(c("No", "Yes"), function(level) {
      d$variables$has <- d$variables$awards == level
      fit <- svyciprop(~as.numeric(has), d, method = intervals[[interval]], df = degf(d))
      with_limits(list(level = level, estimate = as.numeric(fit)), as.numeric(confint(fit)))
    })
    # R does not cap Korn and Graubard's trials at n, which matters where deff is below 1.
    capped <- interval == "korn-graubard" && name == "strata"
    if (!capped) add(id(interval), s, "proportion", list("awards"), list(interval = interval), rows)
  }

  q <- c(0.25, 0.5, 0.75)
  found <- t(sapply(q, quantile_figures, design = d, y = "meals", df = degf(d)))
  add(id("quantiles"), s, "quantile", list("meals", q), NULL, lapply(seq_along(q), function(i) {
    with_limits(list(q = q[i], estimate = found[i, 1], se = found[i, 4]), found[i, 2:3])
  }))

  cells <- svyby(~api00, ~stype, d, svymean, covmat = TRUE)
  add(id("standardised"), s, "mean", list("api00"),
      list(standardize = list("stype", list(E = 2, H = 5, M = 3))),
      figures(svycontrast(cells, c(0.2, 0.5, 0.3))))

  formulas <- expression(log(api00 / api99), sqrt(api00) * ell / meals^2)
  totals <- svytotal(~api00 + api99 + meals + ell, d)
  add(id("expressions"), s, "query", list(paste(
    "SELECT ln(sum(api00) / sum(api99)), 1e9 * sqrt(sum(api00)) * sum(ell) / sum(meals) ^ 2",
    "FROM survey"
  )), NULL, figures(svycontrast(totals, list(formulas[[1]], bquote(1e9 * .(formulas[[2]]))))))

  add(id("rollup"), s, "query", list("SELECT avg(api00) FROM survey GROUP BY ROLLUP (stype)"),
      NULL, c(figures(cells), figures(svymean(~api00, d))))

  test <- svychisq(~stype + awards, d, statistic = "F")
  afterwards[[name]] <- c(list(id = name), s, list(
    covariance = unname(vcov(cells)), gap = figures(svycontrast(cells, c(1, 0, -1))),
    independence = list(
      statistic = unname(test$statistic), df1 = unname(test$parameter[1]),
      df2 = unname(test$parameter[2]), p = unname(test$p.value)
    )
  ))
}

write_cases("tables", cases)
# These are no tables of estimates, so tests/statistics reads them.
write_cases("../statistics/afterwards", afterwards)
