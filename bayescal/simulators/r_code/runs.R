# Many runs of a model in one go. r_runs.py describes the request and the reply.

# Finished runs are handed back after this long, so that they are stored and counted.
part_seconds <- 0.1

in_words <- function(error) {
  call <- conditionCall(error)
  where <- if (is.null(call)) "Error" else paste("Error in", deparse(call, nlines = 1L))
  paste0(where, ": ", paste(conditionMessage(error), collapse = " "))
}

# Makes the runs at these positions of the request, until time is up.
run_some <- function(model, request, positions = seq_along(request$ids), seconds = part_seconds) {
  tryCatch(
    {
      form <- list(request$names, is.null(request$n), is.null(request$seeds), request$spare, request$strict)
      if (!identical(form, model$form)) model$call <- new_caller(model, request)
      model$form <- form
      quick_verdicts(model, request) %or% run_in_turn(model, request, positions, seconds)
    },
    bayescal_misuse = function(error) list(misuse = conditionMessage(error))
  )
}

parameters_at <- function(model, request, at) {
  if (request$vectorized) return(request$columns)
  if (model$as_list) as.list(request$x[, at]) else request$x[, at]
}

# A constraint is asked about many thousands of sets, and needs no seed. Anything unusual goes the long way.
quick_verdicts <- function(model, request) {
  if (!is.null(request$seeds) || request$vectorized) return(NULL)
  call <- model$call
  x <- request$x
  verdict <- if (model$as_list) function(at) call(as.list(x[, at])) else function(at) call(x[, at])
  tryCatch(
    list(groups = list(packed(list(entries = list(0)), request$ids, vapply(seq_len(ncol(x)), verdict, NA)))),
    error = function(error) NULL
  )
}

run_one <- function(model, request, at) {
  # An earlier run may have changed either, and stopped before it changed it back.
  if (!identical(getwd(), model$home)) setwd(model$home)
  if (!identical(RNGkind(), model$generators)) suppressWarnings(do.call(RNGkind, as.list(model$generators)))
  scratch <- if (model$scratch) tempfile("scratch-")
  if (model$scratch) {
    dir.create(scratch, recursive = TRUE)
    on.exit(unlink(scratch, recursive = TRUE))
  }
  params <- parameters_at(model, request, at)
  if (!is.null(request$seeds)) set.seed(request$seeds[at])
  seeded <- .GlobalEnv$.Random.seed
  if (!is.null(model$timeout)) {
    on.exit(setTimeLimit(), add = TRUE, after = FALSE)
    setTimeLimit(elapsed = model$timeout, transient = TRUE)
  }
  run <- unpacked(model$call(params, request$seeds[at], request$n[at], scratch), request)
  run$state <- generator_state(seeded)
  run
}

# A digest of the generator's state, or NA if nothing was drawn. Under two seeds it shows a model that sets its own.
generator_state <- function(seeded) {
  state <- .GlobalEnv$.Random.seed
  # A Mersenne Twister that has just been seeded stands at this position.
  fresh <- length(state) == 626L && state[2L] == 624L
  if (fresh || identical(state, seeded)) NA_real_ else sum(as.double(state), na.rm = TRUE)
}

# One handler serves a whole stretch of runs that work, since setting one up costs as much as a quick run.
run_in_turn <- function(model, request, positions, seconds) {
  runs <- vector("list", length(positions))
  failures <- list()
  made <- 0L
  calls <- NULL
  started <- now <- proc.time()[[3L]]
  unfinished <- function() made < length(positions) && (made == 0L || now - started < seconds)
  stretch <- function() {
    while (unfinished()) {
      runs[[made + 1L]] <<- run_one(model, request, positions[made + 1L])
      made <<- made + 1L
      now <<- proc.time()[[3L]]
    }
  }
  while (unfinished()) {
    error <- tryCatch(withCallingHandlers(stretch(), error = function(error) calls <<- sys.calls()), error = identity)
    if (is.null(error)) next
    if (inherits(error, "bayescal_misuse")) stop(error)
    made <- made + 1L
    again <- as_list_instead(model, request, positions[made], error, any(lengths(runs) > 0L))
    took <- proc.time()[[3L]] - now
    now <- now + took
    if (inherits(again, "error")) {
      failures <- c(failures, list(failure_of(model, request$ids[positions[made]], again, calls, took)))
    } else {
      runs[[made]] <- again
    }
  }
  worked <- which(lengths(runs) > 0L)
  model$has_worked <- model$has_worked || length(worked) > 0L
  list(groups = grouped(runs[worked], request$ids[positions[worked]]), failures = failures)
}

# The run again with a list, if the error suggests one, or else the error. A model that has never worked with a
# vector then keeps to lists. In any other, the error may be about some vector of its own.
as_list_instead <- function(model, request, at, error, has_worked) {
  if (model$as_list || !model$may_want_list || !conditionMessage(error) %in% not_a_list_errors(model)) return(error)
  has_worked <- has_worked || model$has_worked
  model$as_list <- TRUE
  again <- tryCatch(run_one(model, request, at), error = identity)
  model$as_list <- !has_worked && !inherits(again, "error")
  if (has_worked && inherits(again, "error")) error else again
}

# Whether an error points to a bug in the code, and not to bad parameter values. R words it in the user's language.
is_bug <- function(error) {
  english <- c("could not find function \"%s\"", "object '%s' not found", "argument \"%s\" is missing, with no default")
  unused <- vapply(1:2, ngettext, "", "unused argument %s", "unused arguments %s", domain = "R")
  templates <- unique(c(english, gettext(english, domain = "R"), "unused argument", unused))
  message <- paste(conditionMessage(error), collapse = " ")
  has_all <- function(parts) all(vapply(parts[nzchar(parts)], grepl, NA, message, fixed = TRUE, useBytes = TRUE))
  any(vapply(strsplit(templates, "%[0-9$]*s"), has_all, NA))
}

failure_of <- function(model, id, error, calls, seconds) {
  # Only the first failures' calls are ever shown, and spelling them out is slow.
  model$failed <- (model$failed %or% 0L) + 1L
  texts <- if (model$failed <= 8L) vapply(calls, function(call) deparse(call, nlines = 1L), "")
  first <- match(TRUE, vapply(calls, function(call) identical(call[[1L]], as.name(model$name)), NA))
  unfilled <- any(vapply(sprintf("\"%s\"", model$unfilled), grepl, NA, conditionMessage(error), fixed = TRUE))
  timed_out <- !is.null(model$timeout) && seconds >= 0.99 * model$timeout
  list(
    id = id,
    kind = if (timed_out) "timeout" else if (is_bug(error)) "bug" else "error",
    message = paste0(in_words(error), if (unfilled) paste0(". ", model$remedy)),
    calls = if (!is.na(first)) texts[-seq_len(first - 1L)]
  )
}

# Each stretch of runs with one layout is packed together.
grouped <- function(runs, ids) {
  same <- vapply(seq_along(runs), function(at) at > 1L && identical(runs[[at]]$layout, runs[[at - 1L]]$layout), NA)
  lapply(unname(split(seq_along(runs), cumsum(!same))), function(members) {
    packed(runs[[members[1L]]], ids[members], lapply(runs[members], `[[`, "numbers"))
  })
}
