new_fit <- function(fit, problem = NULL) {
  # The axes' own names, such as cost_dim_0, would only clutter a printed matrix.
  for (name in names(Filter(is.array, fit$outputs))) names(dimnames(fit$outputs[[name]])) <- NULL
  structure(c(fit, list(problem = problem)), class = "bayescal_fit")
}

paragraph <- function(text, ...) writeLines(strwrap(text, ...))

print.bayescal_fit <- function(x, digits = 3L, ...) {
  print(summary(x)[c("estimate", "lower", "upper")], digits = digits)
  invisible(x)
}

summary.bayescal_fit <- function(object, ...) {
  table <- object$estimates[c("estimate", "lower", "upper", "mean", "sd", "narrowed")]
  table$best <- object$best[rownames(table)]
  notes <- object[c("method", "verdict", "warnings")]
  structure(table, notes = notes, class = c("bayescal_summary", "data.frame"))
}

`[.bayescal_summary` <- function(x, ...) {
  part <- NextMethod()
  if (is.data.frame(part)) attr(part, "notes") <- attr(x, "notes")
  part
}

print.bayescal_summary <- function(x, digits = 3L, ...) {
  notes <- attr(x, "notes")
  cat("Calibration by ", notes$method, "\n\n", sep = "")
  print.data.frame(x, digits = digits, ...)
  cat("\n")
  paragraph(notes$verdict)
  for (text in notes$warnings) paragraph(paste("-", text), exdent = 2L)
  invisible(x)
}

coef.bayescal_fit <- function(object, ...) object$best

as.data.frame.bayescal_fit <- function(x, ...) x$draws

# An array of iteration, chain and variable, without the columns that never vary.
as_chains <- function(fit) {
  table <- fit$draws[!names(fit$draws) %in% fit$fixed & !vapply(fit$draws, function(column) all(is.na(column)), NA)]
  chains <- if (nrow(table) %% fit$chains == 0) fit$chains else 1L
  array(as.matrix(table), c(nrow(table) / chains, chains, ncol(table)), list(NULL, NULL, names(table)))
}

# These are methods of generics in posterior and coda.
fit_as_draws <- function(x, ...) posterior::as_draws_array(as_chains(x))

fit_as_mcmc_list <- function(x, ...) coda::mcmc.list(lapply(asplit(as_chains(x), 2L), coda::mcmc))

fit_as_mcmc <- function(x, ...) coda::mcmc(do.call(rbind, asplit(as_chains(x), 2L)))

# Results by their labels, from results or lists of them.
labelled <- function(fits, code) {
  if (length(fits) == 1L && !inherits(fits[[1L]], "bayescal_fit") && is.list(fits[[1L]])) return(fits[[1L]])
  if (is.null(names(fits))) return(fits)
  stats::setNames(fits, ifelse(nzchar(names(fits)), names(fits), vapply(code, deparse, "", nlines = 1L)))
}

compare <- function(...) {
  in_python("compare", list(results = labelled(list(...), as.list(substitute(list(...)))[-1L])))
}

sensitivity <- function(fit) in_python("sensitivity", list(result = fit))

report <- function(fit, path = "report.html", title = "Calibration report") {
  invisible(in_python("report", list(results = fit, path = expanded(path), title = title)))
}

save_result <- function(fit, path) invisible(in_python("save_result", list(result = fit, path = expanded(path))))

read_result <- function(path, model = NULL, priors = NULL, targets = NULL, args = list(), outputs = NULL,
                        constraint = NULL, n = NULL, vectorized = FALSE) {
  name <- name_of(substitute(model), "model")
  problem <- if (!is.null(model)) {
    new_problem(model, name, priors, targets, args, outputs, constraint, NULL, NULL, n, vectorized)
  }
  new_fit(in_python("read_result", list(path = expanded(path))), problem)
}
