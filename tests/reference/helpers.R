# Shared by the scripts in this folder. Each describes its cases with sqlsurvey's own arguments,
# has R's survey package answer them, and stores both in a JSON file of the same name.

suppressPackageStartupMessages({
  library(survey)
  library(jsonlite)
})

stage <- function(...) list(...)

# A source file and a design, to be asked several questions.
sample_of <- function(source, ..., weight = NULL, singleton = "zero") {
  design <- list(weight = weight, singleton = singleton, stages = list(...))
  list(source = source, design = Filter(Negate(is.null), design))
}

read_rows <- function(path) {
  rows <- read.csv(path, na.strings = c("", "NA"), check.names = FALSE)
  rows[] <- lapply(rows, function(x) if (all(x %in% c("True", "False"))) x == "True" else x)
  rows
}

# Expressions are written so that R and SQL read them alike.
column <- function(rows, text) {
  rep_len(if (is.character(text)) eval(str2lang(text), rows) else text, nrow(rows))
}

# Numbered in order of appearance, because Brewer's formula in R needs rows sorted by cluster.
nested_ids <- function(parent, rows, names) {
  key <- do.call(paste, c(list(parent), lapply(names, column, rows = rows), sep = "\r"))
  match(key, unique(key))
}

r_design <- function(rows, design) {
  parent <- rep(1, nrow(rows))
  ids <- strata <- fractions <- list()
  for (s in design$stages) {
    stratum <- nested_ids(parent, rows, s$strata)
    parent <- if (is.null(s$cluster)) seq_len(nrow(rows)) else nested_ids(stratum, rows, s$cluster)
    sampled <- ave(parent, stratum, FUN = function(x) length(unique(x)))
    fraction <- if (!is.null(s$population)) {
      sampled / column(rows, s$population)
    } else {
      column(rows, c(s$rate, s$probability, 0)[1])
    }
    name <- paste0("stage", length(ids) + 1)
    ids[[name]] <- parent
    strata[[name]] <- stratum
    fractions[[name]] <- as.numeric(fraction)
  }
  weight <- if (is.null(design$weight)) 1 / Reduce(`*`, fractions) else column(rows, design$weight)
  suppressWarnings(svydesign(
    ids = data.frame(ids), strata = data.frame(strata), fpc = data.frame(fractions),
    weights = weight, data = rows,
    pps = if (is.null(design$stages[[1]]$probability)) FALSE else "brewer"
  ))
}

# `estimate` is a function of no arguments that calls R survey.
variance_under <- function(estimate, rule, first_stage_only) {
  old <- options(survey.lonely.psu = rule, survey.ultimate.cluster = first_stage_only)
  on.exit(options(old))
  as.numeric(SE(estimate()))^2
}

# R refuses exact unequal-probability variances with later stages, so it gets the unit totals.
unequal_variance <- function(design, first, scores) {
  lead <- !duplicated(design$cluster[[1]])
  units <- design$variables[lead, ]
  p <- column(units, first$probability)
  totals <- data.frame(expanded = rowsum(scores, design$cluster[[1]])[, 1] * p, p = p)
  if (identical(first$variance, "poisson")) {
    scheme <- poisson_sampling(p)
  } else {
    joint <- outer(p, p)
    diag(joint) <- p
    pairs <- read_rows(first$joint)
    place <- function(rows, id) do.call(paste, c(rows[first$strata], list(rows[[id]])))
    a <- match(place(pairs, "cluster_a"), place(units, first$cluster))
    b <- match(place(pairs, "cluster_b"), place(units, first$cluster))
    joint[cbind(a, b)] <- joint[cbind(b, a)] <- pairs$probability
    scheme <- ppsmat(joint, tolerance = 0)
  }
  form <- if (is.null(first$variance) || first$variance == "yates-grundy") "YG" else "HT"
  exact <- svydesign(ids = ~1, probs = ~p, pps = scheme, variance = form, data = totals)
  as.numeric(vcov(svytotal(~expanded, exact)))
}

# R counts certain units in a stratum's n and mean, so it gets the totals of the others alone.
brewer_variance <- function(design, first, scores) {
  lead <- !duplicated(design$cluster[[1]])
  units <- data.frame(
    z = rowsum(scores, design$cluster[[1]])[, 1], stratum = design$strata[[1]][lead],
    p = column(design$variables[lead, ], first$probability), one = 1
  )
  uncertain <- svydesign(
    ids = ~1, strata = ~stratum, fpc = ~p, weights = ~one, pps = "brewer", data = units[units$p < 1, ]
  )
  as.numeric(vcov(svytotal(~z, uncertain)))
}

# As svyquantile gives them: the estimate, its limits and se. R centres the limits on the share up to
# the estimate. Where ties have carried that share well past q, they are centred on q.
quantile_figures <- function(design, y, q, df) {
  at <- function(shares) {
    as.numeric(coef(svyquantile(reformulate(y), design, shares, qrule = "math", ci = FALSE)))
  }
  value <- at(q)
  design$variables$up_to. <- as.numeric(design$variables[[y]] <= value)
  design$variables$below. <- as.numeric(design$variables[[y]] < value)
  shares <- svymean(~up_to. + below., design)
  s <- as.numeric(SE(shares))
  t <- qt(0.975, df)
  stopifnot(-diff(coef(shares)) <= 2 * t * s[1])
  if (coef(shares)[[1]] - q <= s[1] / 2) {
    found <- svyquantile(reformulate(y), design, q, qrule = "math", interval.type = "mean", df = df)
    return(as.numeric(found[[y]]))
  }
  limits <- at(q + t * c(-max(s), s[1]))
  c(value, limits, diff(limits) / (2 * t))
}

srs_variance <- function(scores, weight, fpc) {
  plain <- svydesign(ids = ~1, weights = weight, data = data.frame(u = scores / weight))
  total <- svytotal(~u, plain, deff = if (fpc) TRUE else "replace")
  as.numeric(vcov(total) / deff(total))
}

degrees <- function(design, inside, df) {
  if (is.numeric(df)) return(df)
  stratum <- design$strata[[1]]
  degf(design[switch(df,
    design = rep(TRUE, length(inside)), domain = inside, strata = stratum %in% stratum[inside]
  ), ])
}

# One row of a result. `valid` marks the rows that have values, and `inside` those in the domain.
reference_row <- function(design, spec, statistic, y, x, valid, inside, options) {
  design$variables$y. <- ifelse(valid, y, 0)
  design$variables$x. <- ifelse(valid, x, 0)
  part <- design[inside, ]
  estimate <- function() switch(statistic,
    mean = svymean(~y., part, influence = TRUE),
    ratio = svyratio(~y., ~x., part, influence = TRUE),
    svytotal(~y., part, influence = TRUE)
  )
  old <- options(survey.lonely.psu = "remove")
  on.exit(options(old))
  fit <- estimate()
  scores <- as.numeric(attr(fit, "influence"))
  if (length(scores) < length(inside)) scores <- replace(numeric(length(inside)), inside, scores)

  # R applies its rule for lone units at every stage, and sqlsurvey at the first alone.
  first <- spec$stages[[1]]
  rule <- c(zero = "remove", center = "adjust", average = "average", error = "fail")
  later <- variance_under(estimate, "remove", FALSE) - variance_under(estimate, "remove", TRUE)
  variance <- later + if (is.null(first$probability)) {
    variance_under(estimate, rule[[spec$singleton]], TRUE)
  } else if (identical(first$variance, "brewer")) {
    brewer_variance(design, first, scores)
  } else {
    unequal_variance(design, first, scores)
  }

  weight <- weights(design)
  value <- as.numeric(coef(fit))
  se <- sqrt(variance)
  df <- degrees(design, inside, options$df)
  moe <- if (df > 0) qt((1 + options$confidence) / 2, df) * se else NA
  base <- if (options$deff == "sample") valid else inside
  deff <- if (statistic == "count") NA else {
    variance / srs_variance(scores[base], weight[base], options$deff_fpc)
  }
  row <- list(
    statistic = statistic, estimate = value, se = se, ci_low = value - moe, ci_high = value + moe,
    df = df, deff = deff, n = sum(inside), weighted_n = sum(weight[inside])
  )
  if (!is.null(options$test_value)) {
    row$t <- (value - options$test_value) / se
    row$p <- 2 * pt(-abs(row$t), df)
  }
  row
}

# One call of count, total, mean, describe or ratio. `...` holds its keyword options.
descriptive_case <- function(id, sample, method, variables = NULL, denominator = NULL, ...) {
  given <- list(...)
  options <- modifyList(
    list(confidence = 0.95, df = "design", deff = "sample", deff_fpc = TRUE, listwise = FALSE),
    given
  )
  rows <- read_rows(sample$source)
  design <- r_design(rows, sample$design)
  known <- function(texts) Reduce(`&`, lapply(texts, function(v) !is.na(column(rows, v))))
  chosen <- column(rows, c(options$where, "TRUE")[1]) %in% TRUE
  domains <- unique(rows[chosen, options$by, drop = FALSE])
  if (length(domains)) domains <- domains[do.call(order, unname(domains)), , drop = FALSE]
  answer <- list()
  for (d in if (length(domains)) seq_len(nrow(domains)) else 0) {
    keys <- lapply(domains, `[`, d)
    member <- Reduce(`&`, Map(`%in%`, rows[names(keys)], keys), chosen)
    for (y in c(variables, if (method == "count") "1")) {
      valid <- known(c(if (options$listwise) variables else y, denominator, "1"))
      valid <- valid & weights(design) > 0
      for (statistic in if (method == "describe") c("mean", "total") else method) {
        answer[[length(answer) + 1]] <- c(keys, reference_row(
          design, sample$design, statistic, as.numeric(column(rows, y)),
          column(rows, c(denominator, "1")[1]), valid, valid & member, options
        ))
      }
    }
  }
  arguments <- Filter(Negate(is.null), list(variables, denominator))
  c(list(id = id), sample, list(
    method = method, arguments = arguments,
    options = if (length(given)) given else setNames(list(), character()), rows = answer
  ))
}

# One case a line, so that a change shows as a small difference.
write_cases <- function(name, cases) {
  lines <- vapply(cases, toJSON, "", auto_unbox = TRUE, digits = I(14), na = "null")
  path <- file.path("tests", "reference", paste0(name, ".json"))
  writeLines(c("[", paste(lines, collapse = ",\n"), "]"), path)
  cat(length(cases), "cases from survey", format(packageVersion("survey")), "in", path, "\n")
}
