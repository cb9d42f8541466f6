# The workloads in R's survey package. It speaks as serving.py does.
suppressPackageStartupMessages({
  library(survey)
  library(data.table)
  library(jsonlite)
})
setDTthreads(0)

design_of <- function(job, data) {
  if (job$design == "replicates") {
    # Given degf, it skips a QR decomposition of the weights.
    design <- svrepdesign(data = data, weights = ~w, repweights = "w[0-9]+",
                          type = "successive-difference", mse = TRUE, degf = job$replicates - 1)
    if (!length(job$controls)) return(design)
    return(calibrate(design, reformulate(job$controls, intercept = FALSE),
                     setNames(job$control_totals, job$controls), calfun = job$distance,
                     compress = FALSE))
  }
  # Its manual advises check.strata = FALSE for large files whose ids are nested already.
  if (job$design == "three stages") {
    data$person <- seq_len(nrow(data))
    return(svydesign(~psu + block + person, strata = ~stratum, weights = ~w,
                     fpc = ~psus + blocks + people, data = data, check.strata = FALSE))
  }
  design <- svydesign(if (is.null(job$cluster)) ~1 else reformulate(job$cluster),
                      strata = reformulate(job$strata), weights = reformulate(job$weight),
                      data = data, nest = identical(job$cluster, "SDMVPSU"), check.strata = FALSE)
  if (job$design == "post-stratified") {
    design <- postStratify(design, ~job, data.frame(job = 0:11, Freq = job$job_totals))
  }
  if (job$design == "bootstrap") {
    set.seed(1)
    design <- as.svrepdesign(design, type = "subbootstrap", replicates = 200, mse = TRUE)
  }
  design
}

is_model <- function(job) job$statistic %in% c("linear", "logistic", "cox")

opened <- function(job) {
  data <- fread(job$path, select = job$columns, data.table = FALSE, showProgress = FALSE)
  if (job$statistic == "proportion" || (is_model(job) && length(job$groups))) data$job <- factor(data$job)
  design_of(job, data)
}

kept <- new.env()
bound <- 2

work <- function(job) {
  if (job$further) {
    if (is.null(kept[[job$path]])) kept[[job$path]] <- opened(job)
    bound <<- bound + 1
    design <- subset(kept[[job$path]], RIAGENDR < bound)
  } else {
    design <- opened(job)
  }
  if (is_model(job)) return(list(list(result = model(job, design))))
  if (job$statistic == "survival") return(list(svykm(Surv(days, died) ~ 1, design, se = TRUE)))
  breakdowns <- c(list(job$by), as.list(job$groups))
  do.call(c, lapply(breakdowns, estimates, job = job, design = design))
}

model <- function(job, design) {
  if (length(job$predictors)) {
    family <- if (job$statistic == "linear") gaussian() else quasibinomial()
    fits <- lapply(job$variables, function(y) {
      svyglm(reformulate(job$predictors, y), design, family = family)
    })
    return(if (length(fits) > 1) mitools::MIcombine(fits) else fits[[1]])
  }
  if (job$statistic == "linear") return(svyglm(income ~ age + bmi + hours + job, design))
  if (job$statistic == "cox") return(svycoxph(Surv(days, died) ~ age + bmi + hours + job, design))
  svyglm(I(income > 40000) ~ age + bmi + hours + job, design, family = quasibinomial())
}

estimates <- function(by, job, design) {
  # na.rm drops a row for every variable of a call, so a variable with gaps goes alone.
  gaps <- vapply(design$variables[job$variables], anyNA, NA)
  calls <- Filter(length, c(list(job$variables[!gaps]), as.list(job$variables[gaps])))
  lapply(calls, function(names) {
    formula <- reformulate(names)
    drop <- any(gaps[names])
    result <- if (job$statistic == "total") {
      svytotal(formula, design, na.rm = drop)
    } else if (is.null(by)) {
      svymean(formula, design, na.rm = drop)
    } else if (job$statistic == "median") {
      svyby(formula, reformulate(by), design, svyquantile, quantiles = 0.5, na.rm = drop)
    } else {
      svyby(formula, reformulate(by), design, svymean, na.rm = drop)
    }
    list(by = by, names = names, result = result)
  })
}

rows_of <- function(job, part) {
  if (job$statistic == "survival") {
    at <- findInterval(job$times, part$time)
    return(data.frame(domain = NA, variable = "died", level = job$times, estimate = part$surv[at],
                      se = part$surv[at] * sqrt(part$varlog[at])))
  }
  domains <- if (is.null(part$by)) NA else part$result[[part$by]]
  variables <- if (is_model(job)) tolower(gsub("[()]", "", names(coef(part$result)))) else part$names
  levels <- switch(job$statistic, proportion = 0:11, table = c(part$by, "Total")[1], NA)
  keys <- expand.grid(domain = domains, variable = variables, level = levels)
  cbind(keys, estimate = as.numeric(coef(part$result)),
        se = as.numeric(unlist(SE(part$result))))
}

say <- function(...) {
  cat(toJSON(list(...), auto_unbox = TRUE, digits = NA, dataframe = "values", na = "null"), "\n")
  flush(stdout())
}

say(versions = sprintf("R %s, survey %s, data.table %s", getRversion(),
                       packageVersion("survey"), packageVersion("data.table")))
input <- file("stdin", "r")
while (length(line <- readLines(input, 1))) {
  job <- fromJSON(line)
  invisible(gc())
  start <- Sys.time()
  parts <- work(job)
  seconds <- as.numeric(Sys.time() - start, units = "secs")
  say(seconds = seconds, table = do.call(rbind, lapply(parts, rows_of, job = job)))
  rm(parts)
}
