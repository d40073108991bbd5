# How to call a model: with a named vector, with a named list, or with an argument for each parameter.

new_model <- function(run, name, args) {
  model <- new.env(parent = emptyenv())
  model$run <- run
  model$name <- name
  model$args <- args
  model$home <- getwd()
  model$generators <- RNGkind()
  model$has_worked <- FALSE
  model
}

# A mistake that no other parameter values would cure.
refuse <- function(...) {
  stop(structure(list(message = paste0(...), call = NULL), class = c("bayescal_misuse", "error", "condition")))
}

quoted <- function(names) paste0("'", names, "'", collapse = ", ")

# The functions to which a body hands this argument, in the order of the code.
uses_of <- function(run, argument) {
  names <- all.names(body(run))
  names[which(names[-1L] == argument)]
}

# Whether it has an argument for each parameter. `function(p)` still gets them all if one of them is called p.
takes_each <- function(run, free, parameters, spare) {
  if (!any(names(free) %in% parameters)) return(FALSE)
  first <- names(free)[1L]
  if (any(uses_of(run, first) %in% c("[", "[[", "$", "with", "as.list", "names"))) return(FALSE)
  if (!first %in% parameters) return(!is_required(free[first]))
  any(names(free)[-1L] %in% parameters) || identical(setdiff(parameters, spare), first)
}

is_required <- function(formals) vapply(formals, function(default) identical(deparse(default), ""), NA)

# In an epidemic model, seed = 0.001 is the share who are infected at the start, and is left alone.
takes_seed <- function(model) {
  seed <- as.list(formals(args(model$run) %or% function() NULL))["seed"]
  if (!identical(names(seed), "seed") || "seed" %in% names(model$args)) return(FALSE)
  is_required(seed) || is.null(seed$seed) || identical(seed$seed, NA) ||
    (is.numeric(seed$seed) && !isTRUE(seed$seed %% 1 != 0))
}

# Raises unless the function can take the further arguments that it must be given.
require_arguments <- function(model, takes, request) {
  lacks <- function(names) if ("..." %in% takes) character() else setdiff(names, takes)
  start <- paste0("The R function '", model$name, "' has no further argument ")
  unknown <- lacks(names(model$args))
  if (length(unknown)) refuse(start, quoted(unknown), ". Its arguments are ", quoted(takes), ": mend args.")
  if (is.null(request$n)) return(invisible())
  if (length(lacks("n")) || identical(takes[1L], "n")) {
    refuse(start, "'n'. Add it for the number of lives, or drop n=", request$n[1L], " from the problem.")
  }
  if ("n" %in% names(model$args)) refuse("Both the problem and args give the R function its `n`. Drop it from args.")
}

# The parameters that go in as arguments of their own.
own_arguments <- function(model, takes, request) {
  twice <- intersect(request$names, c(names(model$args), if (!is.null(request$n)) "n"))
  if (length(twice)) refuse(quoted(twice), " is both a parameter and a further argument. Keep one, or rename it.")
  if ("..." %in% takes) return(setdiff(request$names, if (request$strict) setdiff(request$spare, takes)))
  unused <- setdiff(request$names, c(takes, request$spare))
  if (request$strict && length(unused)) {
    refuse(
      "The R function '", model$name, "' has an argument for each parameter, but none for ", quoted(unused),
      ". Its arguments are ", quoted(takes), ". Mend the name, or add `...` if the model has no use for it."
    )
  }
  intersect(request$names, takes)
}

# The names that code reads as params$name, params["name"] or params[["name"]], and NA for any other use of `params`.
# With `surely`, what might not be run is left out.
names_read <- function(code, params, surely = FALSE) {
  if (!is.call(code)) return(if (identical(code, params)) NA_character_ else character())
  head <- if (is.name(code[[1L]])) as.character(code[[1L]]) else ""
  if (head %in% c("$", "[", "[[") && length(code) == 3L && identical(code[[2L]], params)) {
    return(if (head == "$" || is.character(code[[3L]])) as.character(code[[3L]]) else NA_character_)
  }
  if (head %in% c("<-", "=") && as.character(params) %in% all.names(code[[2L]])) return(NA_character_)
  if (surely && head %in% c("if", "switch", "ifelse", "&&", "||", "function", "%||%")) return(character())
  unlist(lapply(as.list(code), names_read, params, surely))
}

# R gives NULL or NA for a name that is not there, and may go on to a wrong answer without an error.
refuse_misspelt_names <- function(model, first, request) {
  code <- body(model$run)
  read <- names_read(code, as.name(first))
  if (anyNA(read) || any(c("is.null", "is.na") %in% all.names(code))) return(invisible())
  surely <- unique(names_read(code, as.name(first), surely = TRUE))
  # `$` takes the start of a name for the whole.
  unknown <- Filter(function(name) !any(startsWith(request$names, name)), surely)
  unread <- Filter(function(name) !any(startsWith(name, as.character(read))), setdiff(request$names, request$spare))
  if (length(unknown) && length(unread)) {
    refuse(
      "The R function '", model$name, "' reads ", quoted(unknown), ", which is not among the parameters, and never ",
      "reads ", quoted(unread), ". Spell the priors' names as the function does."
    )
  }
}

# A function of (.params, seed, n, scratch) that calls the model by name, so that R's messages show no values.
new_caller <- function(model, request) {
  formals <- as.list(formals(args(model$run) %or% function(...) NULL))
  takes <- names(formals)
  require_arguments(model, takes, request)
  free <- formals[setdiff(takes, c("...", names(model$args)))]
  each <- takes_each(model$run, free, request$names, request$spare)
  own <- if (each) own_arguments(model, takes, request)
  first <- if (!each) names(free)[1L]
  if (request$strict && !each && !is.na(first)) refuse_misspelt_names(model, first, request)
  offered <- intersect(c(if (takes_seed(model)) "seed", "scratch"), setdiff(names(free), c(own, first)))
  offered <- c(offered, if (!is.null(request$n)) "n")
  if (is.null(request$seeds)) offered <- character()
  given <- if (each) sapply(own, function(name) call("[[", quote(.params), name)) else list(quote(.params))
  bound <- sapply(names(model$args), function(name) call("$", quote(.args), as.name(name)))
  frame <- list2env(structure(list(model$run, model$args), names = c(model$name, ".args")), parent = globalenv())
  caller <- function(.params, seed, n, scratch) NULL
  body(caller) <- as.call(c(as.name(model$name), given, bound, sapply(offered, as.name)))
  environment(caller) <- frame
  model$as_list <- !each && uses_of(model$run, first)[1L] %in% c("$", "with")
  model$may_want_list <- !each
  model$scratch <- "scratch" %in% offered
  model$unfilled <- setdiff(names(free)[is_required(free)], c(own, first, offered))
  model$remedy <- wrapper_for(model, each, own)
  caller
}

# What to write when the function wants arguments that it was not given.
wrapper_for <- function(model, each, own) {
  if (!length(model$unfilled)) return(NULL)
  passed <- c(if (each) sprintf("%s = params[[\"%s\"]]", own, own) else "params", paste(model$unfilled, "= ..."))
  paste0(
    "Nothing was given for ", quoted(model$unfilled), ". Give it a prior under that name, or a value in args, or ",
    "calibrate a wrapper: wrapped <- function(params) ", model$name, "(", paste(passed, collapse = ", "), ")"
  )
}

# What R says, in its own language, when a vector is used as a list.
not_a_list_errors <- function(model) {
  if (is.null(model$not_a_list)) {
    uses <- expression(x$a, with(x, a), do.call(sum, x), list2env(x), utils::modifyList(list(), x))
    message_of <- function(use) tryCatch(eval(use, list(x = c(a = 1, b = 2))), error = conditionMessage)
    model$not_a_list <- vapply(uses, message_of, "")
  }
  model$not_a_list
}
