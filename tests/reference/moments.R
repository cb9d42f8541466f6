# Variances, correlations, geometric means, log limits and arithmetic on quantiles.
# From the project's root: Rscript tests/reference/moments.R

source("tests/reference/helpers.R")

public <- function(name) paste0("tests/fixtures/r-survey/", name, ".csv")
nothing <- setNames(list(), character())

# A function of the means of `columns`, by the delta method or under each replicate.
of_means <- function(design, columns, formula) {
  design$variables[names(columns)] <- lapply(columns, function(x) ifelse(is.na(x), 0, x))
  fit <- if (inherits(design, "svyrep.design")) {
    withReplicates(design, function(w, data) {
      eval(formula, lapply(data[names(columns)], weighted.mean, w))
    })
  } else {
    svycontrast(svymean(reformulate(names(columns)), design), formula)
  }
  list(estimate = as.numeric(coef(fit)), se = as.numeric(SE(fit)))
}

# `formula` may use the means of a, b, aa, ab and bb, and the number of rows n.
of_moments <- function(design, a, b, formula) {
  design <- design[!is.na(design$variables[[a]] + design$variables[[b]]), ]
  a <- as.numeric(design$variables[[a]])
  b <- as.numeric(design$variables[[b]])
  n <- sum(weights(design, "sampling") != 0)
  columns <- list(a = a, b = b, aa = a * a, ab = a * b, bb = b * b)
  c(of_means(design, columns, do.call(substitute, list(formula, list(n = n)))), n = n)
}
STD <- quote(sqrt((aa - a^2) * n / (n - 1)))
CORRELATION <- quote((ab - a * b) / sqrt((aa - a^2) * (bb - b^2)))

# Limits, and a test of `value`, on the scale of `link`, whose slope at the estimate is `slope`.
on_scale <- function(row, df, link, inverse, slope, value) {
  se <- row$se * slope
  limits <- inverse(link(row$estimate) + qt(c(0.025, 0.975), df) * se)
  t <- (link(row$estimate) - link(value)) / se
  c(row, list(ci_low = limits[1], ci_high = limits[2], t = t, p = 2 * pt(-abs(t), df)))
}
on_log_scale <- function(row, df, value) on_scale(row, df, log, exp, 1 / row$estimate, value)
figures <- function(fit) list(estimate = as.numeric(coef(fit)), se = as.numeric(SE(fit)))

# Each quantile moves against the share of rows up to it, scaled to have Woodruff's se.
quantile_gap <- function(design, y, q, df) {
  found <- t(sapply(q, quantile_figures, design = design, y = y, df = df))
  design$variables$low. <- as.numeric(design$variables[[y]] <= found[1, 1])
  design$variables$high. <- as.numeric(design$variables[[y]] <= found[2, 1])
  shares <- svymean(~low. + high., design)
  slopes <- c(1, -1) * found[, 4] / SE(shares)
  list(
    estimate = found[2, 1] - found[1, 1], se = sqrt(as.numeric(slopes %*% vcov(shares) %*% slopes))
  )
}

cases <- list()
ask <- function(name, sample, d, df, calibrate = NULL) {
  add <- function(id, method, arguments, options, rows) {
    cases[[length(cases) + 1]] <<- c(list(id = paste0(name, ": ", id)), sample, list(
      method = method, arguments = arguments, options = options, rows = rows
    ), if (!is.null(calibrate)) list(calibrate = calibrate))
  }
  enrolled <- d[!is.na(d$variables$enroll), ]

  row <- figures(svyvar(~enroll, enrolled, na.rm = TRUE))
  add("variance", "variance", list("enroll"), list(test_value = 1e5),
      list(on_log_scale(row, df, 1e5)))

  add("std", "std", list("api00"), list(by = "awards", test_value = 100), lapply(c("No", "Yes"), function(level) {
    row <- of_moments(d[d$variables$awards == level, ], "api00", "api00", STD)
    c(awards = level, on_log_scale(row, df, 100))
  }))

  row <- of_moments(d, "meals", "enroll", CORRELATION)
  add("correlation", "correlation", list("meals", "enroll"), list(test_value = 0.2),
      list(on_scale(row, df, atanh, tanh, 1 / (1 - row$estimate^2), 0.2)))

  row <- of_means(enrolled, list(a = log(enrolled$variables$enroll)), quote(exp(a)))
  add("geometric mean", "geometric_mean", list("enroll"), list(test_value = 400),
      list(on_log_scale(row, df, 400)))

  add("log limits", "total", list("ell"), list(interval = "log", test_value = 1e5),
      list(on_log_scale(figures(svytotal(~ell, d)), df, 1e5)))

  formulas <- list(
    "stddev_pop(api00) / avg(api00)" = quote(sqrt(aa - a^2) / a),
    "var_samp(api00)" = quote((aa - a^2) * n / (n - 1)),
    "corr(api00, api99)" = CORRELATION,
    "covar_samp(api00, api99)" = quote((ab - a * b) * n / (n - 1)),
    "covar_pop(api00, api99) / var_pop(api99)" = quote((ab - a * b) / (bb - b^2))
  )
  sql <- paste("SELECT", paste(names(formulas), collapse = ", "), "FROM survey")
  add("moments in SQL", "query", list(sql), nothing,
      unname(lapply(formulas, of_moments, design = d, a = "api00", b = "api99")))

  sql <- "SELECT quantile_disc(api00, 0.7) - quantile_disc(api00, 0.3) FROM survey"
  add("quantiles in SQL", "query", list(sql), nothing,
      list(quantile_gap(d, "api00", c(0.3, 0.7), df)))
}

two_stages <- sample_of(
  public("apiclus2"),
  stage(cluster = "dnum", population = "fpc1"), stage(cluster = "snum", population = "fpc2")
)
d <- r_design(read_rows(two_stages$source), two_stages$design)
ask("two stages", two_stages, d, degf(d))

jackknife <- sample_of(public("apiclus1_jk1"), nothing, weight = "w")
jackknife$design$replicates <- list(columns = "rep\\d+", method = "jk1")
rows <- read_rows(jackknife$source)
d <- svrepdesign(
  data = rows, weights = ~w, repweights = "^rep[0-9]+$", type = "JK1", scale = 14 / 15,
  combined.weights = TRUE, mse = TRUE
)
ask("jk1", jackknife, d, 14)

clusters <- sample_of(
  public("apiclus1"), stage(cluster = "dnum", population = "fpc"), weight = "pw"
)
d <- r_design(read_rows(clusters$source), clusters$design)
ask("post-strata", clusters, calibrate(d, ~stype, c(6194, 755, 1018)), degf(d),
    list(totals = list(stype = list(E = 4421, H = 755, M = 1018))))

write_cases("moments", cases)
