new_problem <- function(model, name, priors, targets, args, outputs, constraint, validation, noise, n, vectorized) {
  if (!is.function(model) && !is.null(model) && !inherits(model, "bayescal_recipe")) {
    fail("model is an R ", class(model)[1L], ". Give the function itself, without calling it or quoting its name.")
  }
  list(
    model = as_model(model, name, args), priors = as_priors(priors), targets = as_targets(targets, "targets"),
    outputs = outputs, constraint = as_model(constraint, "constraint", here = TRUE),
    validation = as_targets(validation, "validation"), noise = noise, n = n, vectorized = vectorized
  )
}

# From R's generator, so that set.seed() makes a script repeatable. A store or a folder remembers its own.
seed_of <- function(seed, remembered = FALSE) {
  if (is.null(seed) && !remembered) sample.int(.Machine$integer.max, 1L) else seed
}

batches <- function(folder) recipe("batches", folder = expanded(folder))

calibrate <- function(model, priors, targets = NULL, method = "amis", ..., args = list(), outputs = NULL,
                      constraint = NULL, validation = NULL, noise = NULL, n = NULL, vectorized = FALSE, seed = NULL,
                      ess = 1000, draws = NULL, max_runs = NULL, workers = 1, store = NULL, timeout = NULL,
                      runs = NULL, progress = getOption("bayescal.progress", TRUE)) {
  name <- name_of(substitute(model), "model")
  problem <- new_problem(model, name, priors, targets, args, outputs, constraint, validation, noise, n, vectorized)
  if (sum(nzchar(names(list(...)))) != ...length()) fail("Name each argument after `method`, as in seed = 1.")
  settings <- list(
    seed = seed_of(seed, !is.null(store) || inherits(model, "bayescal_recipe")), ess = ess, draws = draws,
    max_runs = max_runs, workers = count_of(workers), store = expanded(store), timeout = timeout,
    runs = expanded(runs), progress = progress
  )
  arguments <- list(problem = problem, method = method, settings = settings, options = fields(...))
  new_fit(in_python("calibrate", arguments, workers, timeout), problem)
}

check <- function(model, priors, targets = NULL, args = list(), outputs = NULL, constraint = NULL, validation = NULL,
                  noise = NULL, n = NULL, vectorized = FALSE, seed = NULL, max_runs = 48, workers = 1, timeout = NULL) {
  name <- name_of(substitute(model), "model")
  arguments <- list(
    problem = new_problem(model, name, priors, targets, args, outputs, constraint, validation, noise, n, vectorized),
    seed = seed_of(seed), max_runs = max_runs, workers = count_of(workers), timeout = timeout, progress = FALSE
  )
  structure(in_python("check", arguments, workers, timeout), class = "bayescal_check")
}

print.bayescal_check <- function(x, ...) {
  cat(x$text, "\n", sep = "")
  invisible(x)
}

problem_of <- function(fit) {
  if (is.null(fit$problem)) {
    fail("This result does not hold its model. Use one from calibrate(), or give read_result() the model and all.")
  }
  fit$problem
}

predict.bayescal_fit <- function(object, model = NULL, ..., args = list(), priors = NULL, outputs = NULL, draws = NULL,
                                 vectorized = NULL, seed = NULL, workers = 1, store = NULL, timeout = NULL,
                                 progress = getOption("bayescal.progress", TRUE)) {
  if (...length()) fail("predict() has no argument ", deparse(names(list(...))), ". The model's own go in `args`.")
  problem <- problem_of(object)
  name <- name_of(substitute(model), "model")
  if (is.null(model) && (length(args) || !is.null(outputs))) {
    model <- problem$model$run
    name <- problem$model$name
    args <- c(args, problem$model$args[setdiff(names(problem$model$args), names(args))])
  }
  arguments <- list(
    problem = problem, result = object, simulator = as_model(model, name, args), priors = as_priors(priors),
    outputs = outputs, draws = draws, vectorized = vectorized, seed = seed, workers = count_of(workers),
    store = expanded(store), timeout = timeout, progress = progress
  )
  new_fit(in_python("predict", arguments, workers, timeout), problem)
}

profile.bayescal_fit <- function(fitted, parameters = NULL, level = 0.95, ..., max_runs = NULL, workers = 1,
                                 store = NULL, timeout = NULL, progress = getOption("bayescal.progress", TRUE)) {
  arguments <- list(
    problem = problem_of(fitted), result = fitted, parameters = parameters, level = level, ..., max_runs = max_runs,
    workers = count_of(workers), store = expanded(store), timeout = timeout, progress = progress
  )
  structure(in_python("profile", arguments, workers, timeout), class = "bayescal_profile")
}

print.bayescal_profile <- function(x, digits = 3L, ...) {
  cat(100 * x$level, "% profile-likelihood intervals, from ", x$simulator_runs, " runs\n", sep = "")
  print(x$intervals, digits = digits)
  invisible(x)
}
