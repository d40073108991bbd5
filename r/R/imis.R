# The interface of the IMIS package. bayescal/r_package/imis_script.py makes a problem of the script's functions.

# The reference prior is fitted to this many draws, and its bounds are sought from the furthest.
prior_draws <- 10000L

# The IMIS package attaches mvtnorm, and scripts rely on that.
.onAttach <- function(libname, pkgname) {
  if (nzchar(system.file(package = "mvtnorm")) && !"package:mvtnorm" %in% search()) attachNamespace("mvtnorm")
}

script_function <- function(name, where) {
  found <- get0(name, where, mode = "function")
  if (is.null(found)) {
    fail("IMIS() needs the functions prior(), likelihood() and sample.prior(), and finds no ", name, "(). Define it.")
  }
  found
}

# A script's function of a matrix, as a function of the parameters that gives its log for each set.
# It goes to workers, so it uses base R alone.
on_sets <- function(f, name, titles, as_vector, logged) {
  force(list(f, name, titles, as_vector, logged))
  value_at <- function(x) as.double(unlist(f(if (as_vector) x[, 1L] else `colnames<-`(x, titles))))
  function(x) {
    values <- if (nrow(x) > 1L) value_at(x) else tryCatch(value_at(x), error = function(error) NULL)
    # A matrix of one row loses its shape in code such as rowSums(theta[, 1:2]).
    if (nrow(x) == 1L && length(values) != 1L) values <- value_at(rbind(x, x))[-1L]
    if (length(values) != nrow(x)) {
      text <- paste0(name, "() must return one number for each row of its matrix. If it takes one set at a time, wrap ",
                     "it: function(theta) apply(rbind(theta), 1, ", name, "_of_one_set)")
      stop(errorCondition(text, class = "bayescal_misuse"))
    }
    if (!logged && any(values < 0, na.rm = TRUE)) {
      text <- paste0(name, "() returned a negative number. It must not return a log. For a log-likelihood, give ",
                     "IMIS(log_likelihood = ).")
      stop(errorCondition(text, class = c("bayescal_negative", "bayescal_misuse")))
    }
    if (logged) values else log(values)
  }
}

script_densities <- function(log_prior, log_likelihood) {
  force(list(log_prior, log_likelihood))
  as_matrix <- function(sets) matrix(unlist(sets, use.names = FALSE), ncol = length(sets))
  # Outside its support a density may warn, stop, or return NaN or a negative number.
  prior_at <- function(x) {
    values <- tryCatch(suppressWarnings(log_prior(x)), error = function(error) {
      if (inherits(error, "bayescal_misuse") && !inherits(error, "bayescal_negative")) stop(error)
      if (nrow(x) == 1L) NA else vapply(seq_len(nrow(x)), function(row) prior_at(x[row, , drop = FALSE]), 0)
    })
    ifelse(is.na(values), -Inf, values)
  }
  list(
    log_prior = function(.sets) prior_at(as_matrix(.sets)),
    log_posterior = function(.sets) {
      x <- as_matrix(.sets)
      values <- prior_at(x)
      inside <- values > -Inf
      if (any(inside)) values[inside] <- values[inside] + log_likelihood(x[inside, , drop = FALSE])
      values
    }
  )
}

draws_of_prior <- function(sampler) {
  draws <- sampler(prior_draws)
  x <- as.matrix(draws)
  if (!is.numeric(x) || nrow(x) != prior_draws || !all(is.finite(x))) {
    fail("sample.prior(n) must return n finite draws: a matrix with a row for each, or a vector for one parameter.")
  }
  list(x = unname(x), titles = unname(colnames(x)), as_vector = is.null(dim(draws)))
}

# nolint start: object_name_linter. The names are those of the IMIS package.
IMIS <- function(B = 1000, B.re = 3000, number_k = 100, D = 0, ..., classic = FALSE, log_likelihood = NULL,
                 seed = NULL, workers = 1, store = NULL, progress = getOption("bayescal.progress", TRUE)) {
  # nolint end
  sizes <- c(B, B.re, number_k, D + 1)
  if (length(sizes) != 4L || !isTRUE(all(sizes >= 1))) {
    fail("Give B, B.re and number_k as numbers of at least 1, and D as one of at least 0.")
  }
  where <- parent.frame()
  logged <- !is.null(log_likelihood)
  likelihood <- if (logged) match.fun(log_likelihood) else script_function("likelihood", where)
  prior <- script_function("prior", where)
  draws <- with_own_seed(draws_of_prior(script_function("sample.prior", where)))
  log_prior <- portable(on_sets)(prior, "prior", draws$titles, draws$as_vector, FALSE)
  # A mistake in prior() shows here as it is. Later it would pass for a density of 0.
  suppressWarnings(log_prior(draws$x[1:100, , drop = FALSE]))
  densities <- portable(script_densities)(
    log_prior, portable(on_sets)(likelihood, "likelihood", draws$titles, draws$as_vector, logged)
  )
  settings <- list(
    seed = seed_of(seed, !is.null(store)), draws = B.re, workers = count_of(workers), store = expanded(store),
    progress = progress
  )
  own <- if (classic) list(classic = TRUE, batch = B, optimizers = D, stages = number_k)
  if (!classic) own <- list(max_runs = (9 + number_k + D) * B)
  arguments <- list(
    log_prior = as_model(densities$log_prior, "prior", here = TRUE),
    log_posterior = as_model(densities$log_posterior, "likelihood"),
    draws = draws$x, titles = if (is.null(draws$titles)) character(ncol(draws$x)) else draws$titles,
    method = if (classic) "imis" else "amis", settings = utils::modifyList(c(settings, own), fields(...), TRUE)
  )
  as_imis_result(in_python("imis", arguments, workers), draws)
}

# The reference prior must be the same at every call, or a store could not be resumed.
with_own_seed <- function(code) {
  state <- get0(".Random.seed", globalenv())
  kinds <- RNGkind()
  on.exit(restore_generator(state, kinds))
  set.seed(1L)
  code
}

as_imis_result <- function(found, draws) {
  colnames(found$stat) <- c("MargLike", "UniquePoint", "MaxWeight", "ESS", "Entropy", "WeightVariance")
  for (part in c("resample", "center")) {
    colnames(found[[part]]) <- draws$titles
    if (draws$as_vector) found[[part]] <- as.vector(found[[part]])
  }
  found$fit <- new_fit(found$fit)
  found
}
