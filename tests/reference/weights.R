# Replicate weights, known totals, and both together.
# From the project's root: Rscript tests/reference/weights.R

source("tests/reference/helpers.R")

public <- function(name) paste0("tests/fixtures/r-survey/", name, ".csv")

replicated <- function(source, method, ..., weight = "w", columns = "rep\\d+") {
  sample <- sample_of(source, setNames(list(), character()), weight = weight)
  sample$design$replicates <- list(columns = columns, method = method, ...)
  sample
}

r_replicates <- function(rows, design) {
  plan <- design$replicates
  type <- c(
    brr = "BRR", fay = "Fay", jk1 = "JK1", jk2 = "JK2", jkn = "JKn", sdr = "successive-difference",
    bootstrap = "bootstrap", custom = "other"
  )[[plan$method]]
  weights <- rows[grep(paste0("^", plan$columns, "$"), names(rows))]
  count <- ncol(weights)
  suppressWarnings(svrepdesign(
    data = rows, weights = rows[[design$weight]], repweights = weights, type = type,
    combined.weights = TRUE, rho = plan$rho, mse = is.null(plan$center),
    scale = switch(plan$method, jk1 = (count - 1) / count, jkn = 1, plan$scale),
    rscales = switch(plan$method, jkn = rep(plan$coefficients, count), custom = rep(1, count))
  ))
}

# Every case has a margin, whose first cell gives way to the intercept.
r_calibrate <- function(design, given) {
  size <- sum(unlist(given$totals[[1]]))
  rest <- lapply(given$totals, function(known) unlist(if (is.list(known)) known[-1] else known))
  calibrate(
    design, reformulate(names(given$totals)), unname(c(size, unlist(rest))),
    calfun = given$method, bounds = if (is.null(given$bounds)) c(-Inf, Inf) else given$bounds,
    epsilon = 1e-13, maxit = 500, compress = FALSE
  )
}

cases <- list()
add <- function(id, sample, y, x, by = NULL, calibrate = NULL) {
  rows <- read_rows(sample$source)
  design <- if (is.null(sample$design$replicates)) r_design else r_replicates
  design <- design(rows, sample$design)
  if (!is.null(calibrate)) design <- suppressMessages(r_calibrate(design, calibrate))
  domains <- if (is.null(by)) list(TRUE) else lapply(sort(unique(rows[[by]])), `==`, rows[[by]])
  figures <- function(fit) list(estimate = as.numeric(coef(fit)), se = as.numeric(SE(fit)))
  answer <- do.call(c, lapply(domains, function(inside) {
    part <- design[rep_len(inside, nrow(rows)), ]
    fits <- if (is.null(x)) {
      list(svymean(reformulate(y), part), svytotal(reformulate(y), part))
    } else {
      list(svyratio(reformulate(y), reformulate(x), part))
    }
    lapply(fits, figures)
  }))
  cases[[length(cases) + 1]] <<- c(list(id = id), sample, list(
    method = if (is.null(x)) "describe" else "ratio", arguments = as.list(c(y, x)),
    options = if (is.null(by)) setNames(list(), character()) else list(by = by), rows = answer
  ), if (!is.null(calibrate)) list(calibrate = calibrate))
}

add("brr", replicated(public("scd_brr"), "brr"), "alive", "arrests")
add("fay", replicated(public("scd_fay"), "fay", rho = 0.3), "alive", "arrests")
add("jk2", replicated(public("scd_jkn"), "jk2"), "alive", "arrests")
add("jkn", replicated(public("scd_jkn"), "jkn", coefficients = 0.5), "alive", "arrests")
add("custom", replicated(public("scd_jkn"), "custom", scale = 0.4), "alive", "arrests")
acs <- replicated("examples/acs_like.csv", "sdr", weight = "PWGTP", columns = "PWGTP\\d+")
add("sdr", acs, "AGEP", NULL, by = "SEX")
jackknife <- replicated(public("apiclus1_jk1"), "jk1")
bootstrap <- replicated(public("apistrat_boot"), "bootstrap", center = "mean")
add("jk1", jackknife, "api00", NULL, by = "stype")
add("bootstrap about the mean", bootstrap, "api00", NULL, by = "stype")

types <- list(stype = list(E = 4421, H = 755, M = 1018))
growth <- list(sch.wide = list(No = 1072, Yes = 5122))
score <- list(api99 = 3914069)
adjustments <- list(
  "post-strata" = list(totals = types, method = "linear"),
  "raking" = list(totals = c(types, growth), method = "raking"),
  "linear" = list(totals = c(types, growth, score), method = "linear"),
  "logit" = list(totals = c(types, score), method = "logit", bounds = c(0.2, 3)),
  "bounded" = list(totals = c(types, score), method = "linear", bounds = c(0.6, 1.7))
)
clusters <- sample_of(
  public("apiclus1"), stage(cluster = "dnum", population = "fpc"), weight = "pw"
)
two_stages <- sample_of(
  public("apiclus2"),
  stage(cluster = "dnum", population = "fpc1"), stage(cluster = "snum", population = "fpc2")
)
for (name in names(adjustments)) {
  add(paste("clusters,", name), clusters, "api00", NULL, "awards", adjustments[[name]])
}
add("two stages, raking", two_stages, "api00", "meals", "awards", adjustments$raking)
add("jk1, post-strata", jackknife, "api00", NULL, "awards", adjustments$`post-strata`)
add("jk1, linear", jackknife, "api00", "meals", "awards", adjustments$linear)
add("bootstrap, raking", bootstrap, "api00", NULL, "awards", adjustments$raking)
add("bootstrap, logit", bootstrap, "api00", NULL, "awards", adjustments$logit)

write_cases("weights", cases)
