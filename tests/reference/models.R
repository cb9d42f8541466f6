# Generalised linear models: coefficients, their coding, and tests of terms.
# From the project's root: Rscript tests/reference/models.R

source("tests/reference/helpers.R")

public <- function(name) paste0("tests/fixtures/r-survey/", name, ".csv")
FAMILIES <- list(
  linear = gaussian(), logistic = quasibinomial(), probit = quasibinomial("probit"),
  poisson = quasipoisson(), gamma = Gamma("log")
)

# With its levels in brackets, R names a coefficient as sqlsurvey does.
bracketed <- function(design) {
  for (name in c("stype", "awards")) {
    design$variables[[name]] <- factor(paste0("[", design$variables[[name]], "]"))
  }
  design
}

# R stops on the deviance, and takes its variance from the step before. So it starts again.
converged <- function(formula, design, family) {
  formula <- as.formula(gsub("ln(", "log(", formula, fixed = TRUE))
  start <- NULL
  for (round in 1:8) {
    fit <- suppressWarnings(do.call(svyglm, list(
      formula, design, family = FAMILIES[[family]], start = start,
      control = glm.control(epsilon = 1e-13, maxit = 100)
    )))
    start <- coef(fit)
  }
  fit
}

rows_of <- function(fit, df, keys = list()) {
  terms <- sub("(Intercept)", "Intercept", names(coef(fit)), fixed = TRUE)
  terms <- gsub("log(", "ln(", terms, fixed = TRUE)
  unname(Map(function(term, b, se) c(keys, list(
    term = term, estimate = b, se = se, df = df, ci_low = b - qt(0.975, df) * se,
    t = b / se, p = 2 * pt(-abs(b / se), df), n = nobs(fit)
  )), terms, coef(fit), SE(fit)))
}

# R gives W / q, and the adjustment for the design's degrees of freedom is added here.
adjusted_test <- function(term, fit, d) {
  plain <- regTermTest(fit, term)
  q <- plain$df
  statistic <- as.numeric(plain$Ftest) * (d - q + 1) / d
  list(
    terms = term, statistic = statistic, df1 = q, df2 = d - q + 1,
    p = pf(statistic, q, d - q + 1, lower.tail = FALSE)
  )
}

cases <- list()
asker <- function(name, sample, design, d, calibrate = NULL) {
  design <- bracketed(design)
  function(formula, family = "linear", by = NULL, df = NULL, tests = NULL) {
    if (is.null(by)) {
      fit <- converged(formula, design, family)
      rows <- rows_of(fit, if (is.null(df)) d else fit$df.residual)
    } else {
      rows <- do.call(c, lapply(levels(design$variables[[by]]), function(level) {
        part <- converged(formula, design[design$variables[[by]] == level, ], family)
        rows_of(part, d, setNames(list(gsub("[][]", "", level)), by))
      }))
    }
    cases[[length(cases) + 1]] <<- Filter(Negate(is.null), c(
      list(id = paste0(name, ", ", family, ": ", formula)), sample, list(
        method = "regress", arguments = list(formula), calibrate = calibrate,
        options = Filter(Negate(is.null), list(family = family, by = by, df = df)), rows = rows,
        # A fit that iterates converges to about 1e-9, and p magnifies what is left.
        # A replicate's refit stops at 1e-7 of its distance from the full sample's.
        rel = if (family != "linear") (if (is.null(sample$design$replicates)) 1e-8 else 1e-7),
        tests = if (length(tests)) lapply(tests, adjusted_test, fit, d)
      )
    ))
  }
}

strata <- sample_of(public("apistrat"), stage(strata = "stype", population = "fpc"), weight = "pw")
design <- r_design(read_rows(strata$source), strata$design)
ask <- asker("strata", strata, design, degf(design))
ask("api00 ~ stype * awards * meals", tests = c("stype", "stype:awards:meals"))
ask("api00 ~ meals:stype + awards + ell")
ask("api00 ~ stype + stype:awards")
ask("api00 ~ (stype + awards):ell + ell")
ask("api00 ~ 0 + meals + stype + awards")
ask("api00 ~ stype * awards - 1")
ask("api00 ~ 0 + stype:awards + meals")
ask("api00 ~ 0 + meals:stype + ell + ell:awards")
ask("api00 ~ meals + I(meals^2) + ln(enroll) + offset(api99)", df = "residual", tests = "meals")
ask("api00 > 650 ~ meals + stype", "probit", tests = "stype")
ask("meals / 100 ~ api00 + stype", "logistic")
ask("meals / 100 ~ api00 + stype", "probit")
ask("api.stu ~ stype + meals + offset(ln(enroll))", "poisson")
ask("enroll ~ meals + awards", "gamma", by = "stype")

two_stages <- sample_of(
  public("apiclus2"),
  stage(cluster = "dnum", population = "fpc1"), stage(cluster = "snum", population = "fpc2")
)
design <- r_design(read_rows(two_stages$source), two_stages$design)
ask <- asker("two stages", two_stages, design, degf(design))
ask("api00 > 650 ~ ell + stype", "logistic", tests = "stype")
ask("api00 ~ enroll + meals", by = "awards")

jackknife <- sample_of(public("apiclus1_jk1"), setNames(list(), character()), weight = "w")
jackknife$design$replicates <- list(columns = "rep\\d+", method = "jk1")
design <- svrepdesign(
  data = read_rows(jackknife$source), weights = ~w,
  repweights = "^rep[0-9]+$", type = "JK1", scale = 14 / 15, combined.weights = TRUE, mse = TRUE
)
asker("jk1", jackknife, design, 14)("api00 > 650 ~ ell + awards", "logistic", tests = "awards")

clusters <- sample_of(
  public("apiclus1"), stage(cluster = "dnum", population = "fpc"), weight = "pw"
)
design <- r_design(read_rows(clusters$source), clusters$design)
ask <- asker(
  "post-strata", clusters, calibrate(design, ~stype, c(6194, 755, 1018)), degf(design),
  list(totals = list(stype = list(E = 4421, H = 755, M = 1018)))
)
ask("api00 ~ meals * awards")

write_cases("models", cases)
